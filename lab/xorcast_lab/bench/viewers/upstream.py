"""The same viewers, with the library in a folder and on a web server."""

from dataclasses import dataclass

from xorcast_lab.bench.report import Report
from xorcast_lab.bench.viewers.paced import Paced
from xorcast_lab.bench.viewers.results import gain, report_of
from xorcast_lab.bench.viewers.sides import at_once, xorcast_side

URL_COST = 1.1
ABOUT_ONCE = 1.05


@dataclass(frozen=True)
class ByUrl:
    case: Paced

    async def measure(self) -> Report:
        async with self.case.library() as library:
            show = self.case.show(library)
            # One after the other, since two crowds of gateways would slow each other.
            (folder,) = await at_once(xorcast_side(show))
            (url,) = await at_once(xorcast_side(show, by_url=True))
        report = report_of(self.case.title, [folder, url])
        times = url.details["upstream"]["bytes"] / sum(self.case.titles.sizes.values())
        report.at_most("bytes ÷ those with a folder", gain(url, folder), URL_COST)
        report.at_most("the web server's bytes ÷ the library", times, ABOUT_ONCE)
        return report
