import pytest

from cluster import eventually
from operating import Fleet
from untidy import Untidy
from xorcast_server.files.mount_options import FolderOptions
from xorcast_server.files.upstream.options import Mirror, UpstreamOptions
from xorcast_server.files.upstream.site import Prefix


class Mounting(Fleet):
    async def server(self, pages=(), port=0):
        self.stack.push_async_callback((server := await Untidy().start(port=port)).stop)
        server.pages.update(pages)
        return server

    def web(self, *servers, **options):
        first, *others = (Prefix.parse(server.url) for server in servers)
        return UpstreamOptions(first, **{"mirrors": tuple(map(Mirror, others))} | options)

    def folder(self, name, files, fresh_for=0):
        for path, data in files.items():
            (self.root / "library" / name / path).parent.mkdir(parents=True, exist_ok=True)
            (self.root / "library" / name / path).write_bytes(data)
        return FolderOptions(self.root / "library" / name, fresh_for)

    async def restart(self, **settings):
        """Until every site has been welcomed anew."""
        from_then = [self.files(site).connection.cache for site in self.sites]
        await self.cluster.stop()
        await self.cluster.start(**settings)
        for site, former in zip(self.sites, from_then, strict=True):
            link = self.files(site).connection
            await eventually(lambda: link.cache is not former and link.transport)  # noqa: B023

    @property
    def mounts(self):
        return {mount["path"]: mount for mount in self.cluster.service.app.status()["mounts"]}


@pytest.fixture
async def fleet(tmp_path):
    fleet = Mounting(tmp_path)
    async with fleet.stack:
        yield fleet
