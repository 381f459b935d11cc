"""Squid's native access log."""

from xorcast_lab.traces.lines import line_format

FORMAT = line_format(
    "Squid log",
    r"(?P<time>\d{1,11}(?:\.\d++)?)\s++-?\d++\s++(?P<client>\S++)\s++\w++/(?P<status>\d{1,3})\s++"
    r"(?P<size>\d{1,20}|-)\s++(?P<method>\S++)\s++"
    r"(?P<file>\S++)\s",  # a URL that ends the line may be cut off
    cuts_queries=True,  # strip_query_terms
)
