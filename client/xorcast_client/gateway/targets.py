"""What a reader's request becomes when the library is a web server."""

from collections import OrderedDict

from aiohttp import web

from xorcast.errors import UserError
from xorcast.wire import http
from xorcast.wire.http import Headers

_FORWARDED = http.VARYING + http.CREDENTIALS + http.CACHING + http.PARTIAL
_MOST_FOLDERS = 1024


def target_of(request: web.Request) -> str:
    """CMCD differs with each request, and is meant for us."""
    path, query = request.rel_url.raw_path, request.rel_url.raw_query_string
    target = http.escaped(f"{path}?{query}" if query else path)
    return http.without(target, ("CMCD",)) if "CMCD=" in query else target


def forwarded(request: web.Request) -> Headers:
    headers = http.received(http.only(request.headers.items(), _FORWARDED))
    if http.size_of(headers) > http.MAX_HEADERS_SIZE:
        raise UserError(f"the headers are over {http.MAX_HEADERS_SIZE} bytes")
    return headers


class PrivateFolders:
    """Where the last file could not be shared, guesses would only trouble the server."""

    def __init__(self) -> None:
        self._folders: OrderedDict[str, None] = OrderedDict()

    def __contains__(self, target: str) -> bool:
        return _folder(target) in self._folders

    def note(self, target: str, private: bool) -> None:
        self._folders.pop(_folder(target), None)
        if private:
            self._folders[_folder(target)] = None
            if len(self._folders) > _MOST_FOLDERS:
                self._folders.popitem(last=False)


def _folder(target: str) -> str:
    return http.path_of(target).rpartition("/")[0]
