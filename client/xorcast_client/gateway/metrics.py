"""A gateway's status and its responses, as Prometheus metrics."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import Counter, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from xorcast_io.metrics import from_status, request_seconds

_PREFIX = "xorcast_client_"

_COUNTERS = [
    ("received_bytes", "bytes_received", "From the origin, overheard bytes included."),
    ("served_bytes", "bytes_served", "Handed to readers."),
    ("ahead_used_bytes", "ahead_used_bytes", "Came before their reader asked, and were read."),
    ("ahead_wasted_bytes", "ahead_wasted_bytes", "Were fetched on a guess, and never read."),
    ("stale_responses", "stale_responses", "Given from the cache while the origin was away."),
    ("retries", "retries", "Chunks asked for again, after a missing share or a wrong hash."),
]
_GAUGES = [
    ("connected", "connected", "1 while the origin has let this client in."),
    ("cache_bytes", "cache_bytes", "Shares held."),
    ("cache_shares", "cache_shares", "How many shares are held."),
    ("cache_disk_bytes", "cache_disk_bytes", "The room that the cache folder takes."),
    ("cache_size_bytes", "cache_size", "The origin's limit on the cache."),
    ("ahead_held_bytes", "ahead_held_bytes", "Came ahead of time, and wait for their reader."),
    ("open_requests", "open_requests", "Requests that the origin has not yet served."),
    ("open_responses", "open_responses", "Responses to readers that are under way."),
]


class Metrics:
    def __init__(self, status: Callable[[], Mapping[str, Any]]) -> None:
        self._status = status
        text = "Responses for files and folders, by HTTP status."
        self._responses = Counter(_PREFIX + "responses", text, ["code"], registry=None)
        text = "From a reader's request until the first byte of the response is ready."
        self._latency = request_seconds(_PREFIX, text)
        text = "Responses that ended early, through either side."
        self.cut_short = Counter(_PREFIX + "incomplete_responses", text, registry=None)

    def answered(self, code: int, seconds: float) -> None:
        self._responses.labels(code).inc()
        self._latency.observe(seconds)

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        info = GaugeMetricFamily(
            _PREFIX + "info", "The release, and how frames arrive.", labels=["version", "transport"]
        )
        info.add_metric([status["version"], status["transport"] or "none"], 1)
        yield info
        yield from from_status(_PREFIX, status, _COUNTERS, _GAUGES)
        dropped = CounterMetricFamily(
            _PREFIX + "dropped_datagrams", "Datagrams that were refused.", labels=["reason"]
        )
        for reason, count in status["dropped_by_reason"].items():
            dropped.add_metric([reason], count)
        yield dropped
        for counted in (self._responses, self._latency, self.cut_short):
            yield from counted.collect()
