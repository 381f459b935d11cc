import pytest

from xorcast.errors import UserError
from xorcast.wire import globs


@pytest.mark.parametrize(
    ("pattern", "target", "expected"),
    [
        ("/*.bin", "/a/b.bin?x=1", True),
        ("/*.bin", "/a%2Ebin", True),
        ("/*.bin", "/me?x=.bin", False),
        ("/*.bin", "/a.bin/me", False),
        ("/*.bin", "/a.BIN", False),
        ("*/pool/*", "/pool/x", True),
        ("^/[0-9a-f]{2}/[^/]+", "/0f/x", True),
        ("^/[0-9a-f]{2}/[^/]+", "/0f/x/y", False),
        ("^(", "/", False),
    ],
)
def test_a_pattern_matches_the_whole_decoded_path(pattern, target, expected):
    assert globs.matches((pattern,), target) is expected


@pytest.mark.parametrize("patterns", [["a.bin"], [""], ["^("], ["*"] * 65, ["*" * 513]])
def test_bad_patterns_are_refused_by_the_name_of_their_rule(patterns):
    with pytest.raises(UserError, match=r"^public"):
        globs.check("public", patterns)
