"""Expected answers come from RFC 9110; the 10,000-byte file is the one in its section 14.1.2."""

import pytest

from xorcast_client.gateway.ranges import decide, wants_everything
from xorcast_client.reading.reads import FileInfo

INFO = FileInfo(10_000, 784111777, "v1")
NOW = INFO.modified + 100
BEFORE, SAME, AFTER = (f"Sun, 06 Nov 1994 08:49:{second} GMT" for second in (36, 37, 38))
WHOLE = (200, ((0, 10_000),))


@pytest.mark.parametrize(
    ("header", "answer"),
    [
        ("bytes=0-499", (206, ((0, 500),))),
        ("bytes=500-999", (206, ((500, 1000),))),
        ("bytes=-500", (206, ((9500, 10_000),))),
        ("bytes=9500-", (206, ((9500, 10_000),))),
        ("bytes=0-0", (206, ((0, 1),))),
        ("bytes=0-", (206, ((0, 10_000),))),
        ("bytes=9999-20000", (206, ((9999, 10_000),))),
        ("bytes=-20000", (206, ((0, 10_000),))),
        ("BYTES= 1-2 ,", (206, ((1, 3),))),
        ("bytes=20000-, 5-6", (206, ((5, 7),))),
        pytest.param("bytes=1-" + "9" * 5000, (206, ((1, 10_000),)), id="long end"),
        pytest.param("bytes=" + "0" * 5000 + "7-8", (206, ((7, 9),)), id="leading zeros"),
        ("bytes=10000-", (416, ())),
        ("bytes=-0", (416, ())),
        ("bytes=10000-10001,20000-", (416, ())),
    ],
)
def test_a_range_selects_its_bytes(header, answer):
    assert decide({"Range": header}, INFO, NOW) == answer


@pytest.mark.parametrize(
    ("listed", "spans"),
    [
        ("0-0,-1", [(0, 1), (9999, 10_000)]),
        (" 0-999, 4500-5499, -1000", [(0, 1000), (4500, 5500), (9000, 10_000)]),
        ("500-600,601-999", [(500, 601), (601, 1000)]),
        ("500-700,601-999", [(500, 1000)]),
        ("7000-7999,20000-,500-999", [(7000, 8000), (500, 1000)]),
        ("90-99,0-50,10-19", [(0, 51), (90, 100)]),
        ("8-8,7-7,6-6,5-5,4-4,3-3,2-2,1-1,0-0", [(n, n + 1) for n in range(9)]),
        pytest.param("0-," * 2000, [(0, 10_000)], id="the whole again and again"),
    ],
)
def test_several_ranges_hold_no_byte_twice(listed, spans):
    assert decide({"Range": f"bytes={listed}"}, INFO, NOW) == (206, tuple(spans))


def test_too_many_ranges_are_ignored():
    most = "bytes=" + ",".join(f"{2 * n}-{2 * n}" for n in range(1024))
    assert len(decide({"Range": most}, INFO, NOW).spans) == 1024
    assert decide({"Range": f"{most},-1"}, INFO, NOW) == WHOLE


@pytest.mark.parametrize(
    "spec", ["", "-", "5", "5-4", "a-b", "1-2-3", "+1-2", "1_0-20", "١-٢", "1-2,x", "1 - 2"]
)
def test_a_malformed_range_is_ignored(spec):
    assert decide({"Range": f"bytes={spec}"}, INFO, NOW) == WHOLE


def test_other_units_and_empty_files_have_no_ranges():
    assert decide({"Range": "lines=1-2"}, INFO, NOW) == WHOLE
    assert decide({"Range": "bytes=-5"}, INFO._replace(size=0), NOW) == (200, ())


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"If-Match": '"v0", "v1"'}, 206),
        ({"If-Match": "*"}, 206),
        ({"If-Match": '"v0"'}, 412),
        ({"If-Match": 'W/"v1"'}, 412),
        ({"If-None-Match": '"a,b", W/"v1"'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"v0"'}, 206),
        ({"If-None-Match": '"*"'}, 206),
        ({"If-Modified-Since": BEFORE}, 206),
        ({"If-Modified-Since": SAME}, 304),
        ({"If-Modified-Since": "Sunday, 06-Nov-94 08:49:37 GMT"}, 304),
        ({"If-Modified-Since": "Sun Nov  6 08:49:37 1994"}, 304),
        ({"If-Modified-Since": f"{SAME}, {AFTER}"}, 206),
        ({"If-Modified-Since": "Sun, 99 Nov 1994 08:49:37 GMT"}, 206),
        ({"If-Unmodified-Since": BEFORE}, 412),
        ({"If-Unmodified-Since": SAME}, 206),
        ({"If-Unmodified-Since": "yesterday"}, 206),
        ({"If-Match": '"v1"', "If-Unmodified-Since": BEFORE}, 206),
        ({"If-None-Match": '"v0"', "If-Modified-Since": AFTER}, 206),
        ({"If-Match": '"v0"', "If-None-Match": '"v1"'}, 412),
        ({"If-Range": '"v1"'}, 206),
        ({"If-Range": '"v0"'}, 200),
        ({"If-Range": 'W/"v1"'}, 200),
        ({"If-Range": SAME}, 206),
        ({"If-Range": AFTER}, 200),
        ({"If-Range": ""}, 200),
        ({"If-Range": '"v0"', "Range": "bytes=20000-"}, 200),
        ({"If-None-Match": '"v1"', "Range": "bytes=20000-"}, 304),
    ],
)
def test_conditions_apply_in_the_order_of_the_rfc(headers, status):
    assert decide({"Range": "bytes=0-1"} | headers, INFO, NOW).status == status
    assert not wants_everything(headers)


def test_a_date_in_the_current_second_cannot_resume_a_download():
    assert decide({"Range": "bytes=5-", "If-Range": SAME}, INFO, INFO.modified) == WHOLE
