"""What the origin's and the client's Prometheus metrics have in common."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prometheus_client import Histogram, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

Row = tuple[str, str, str]  # a metric's name, its key in the status, and its help


def request_seconds(prefix: str, text: str) -> Histogram:
    return Histogram(prefix + "request_seconds", text, buckets=_BUCKETS, registry=None)


def from_status(
    prefix: str, status: Mapping[str, Any], counters: Iterable[Row], gauges: Iterable[Row]
) -> Iterator[Metric]:
    """A value that is not known yet has no series."""
    for kind, rows in ((CounterMetricFamily, counters), (GaugeMetricFamily, gauges)):
        for name, key, text in rows:
            if status[key] is not None:
                yield kind(prefix + name, text, status[key])
