"""The operator's part of /-/status: the link over a day, the sites, and what cost the link most."""

from xorcast_server.core.accounts import PRIVATE, Accounts, split
from xorcast_server.core.costs import Costs
from xorcast_server.core.day import STEP
from xorcast_server.core.history import Sample
from xorcast_server.core.sites import Sites

COSTLIEST = 10


def overview_of(accounts: Accounts, now: Sample) -> dict[str, object]:
    return {
        "time": round(now.time, 3),
        "link_rate": accounts.link_rate,
        "day": {"step_seconds": STEP, **accounts.day.columns(now.time)},
        **_sites(accounts.sites, now.wire + now.unsent),
        "costliest": {"files": _top(accounts.files), "folders": _top(accounts.folders)},
    }


def _sites(sites: Sites, link: int) -> dict[str, object]:
    known = sorted(sites.known.values(), key=lambda site: (site.name, site.number))
    weights = [site.charged for site in (*known, sites.forgotten)]
    if not any(weights):  # until the first frame or sample
        weights = [site.seat is not None for site in (*known, sites.forgotten)]
    *parts, rest = split(link, weights)
    return {
        "sites": [
            {
                "id": site.number,
                "name": site.name,
                "seat": site.seat,
                "away_since": int(site.seen) if site.seat is None else None,
                "requested": site.requested,
                "link": part,
            }
            for site, part in zip(known, parts, strict=True)
        ],
        "other_sites": {"requested": sites.forgotten.requested, "link": rest},
    }


def _top(costs: Costs) -> list[dict[str, object]]:
    return [
        {"name": None if name == PRIVATE else name, "bytes": size}
        for name, size in costs.top(COSTLIEST)
    ]
