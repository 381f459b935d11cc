from fractions import Fraction

import pytest

from xorcast.errors import UserError
from xorcast.units import format_size, parse_fraction, parse_rate, parse_seconds, parse_size


def test_quantities():
    assert [parse_size(t) for t in ("256KiB", "1GB", "1.5 mib", "7")] == [262144, 10**9, 1572864, 7]
    assert [parse_rate(text) for text in ("100mbit", "1.5Gbit/s")] == [1e8, 1.5e9]
    assert {parse_fraction(text) for text in ("0.25", "1/4", "25%")} == {Fraction(1, 4)}
    assert parse_seconds("50ms") == 0.05
    assert [format_size(size) for size in (5, 1536)] == ["5 B", "1.5 KiB"]


@pytest.mark.parametrize("parse", [parse_size, parse_rate, parse_fraction, parse_seconds])
@pytest.mark.parametrize("text", ["", "-1", "1/0", "nan", "1e9", "1,5", "100mbps"])
def test_nonsense_is_refused(parse, text):
    with pytest.raises(UserError):
        parse(text)
