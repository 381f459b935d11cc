import pytest

from xorcast.text import decode


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_mark_names_the_encoding_and_is_left_out(encoding):
    assert decode("\ufeffnaïve".encode(encoding)) == "naïve"


def test_without_a_mark_it_is_utf_8():
    assert decode(b"na\xc3\xafve \xff", "replace") == "naïve \ufffd"
