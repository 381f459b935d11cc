import random

import pytest

from xorcast.wire.patterns import Patterns


@pytest.mark.parametrize(
    ("pattern", "name", "expected"),
    [
        ("a/b.ts", "a/b.ts", True),
        ("a/b", "a/b.ts", False),
        ("caf\u00e9", "cafe\u0301", True),
        ("a%20b", "a b", False),  # a folder's names have no escapes
        ("a", "a?b", False),  # nor queries
        ("/a%20b~", "/a%20%62%7E", True),
        ("/caf%C3%A9", "/cafe%CC%81", True),
        ("/a/b", "//a//b", True),  # one file to nginx and Apache
        ("/%FF", "/%FE", False),
        ("/a", "/a?v=2", True),
        ("/a", "/a%3Fv=2", False),
        ("/a?id=1", "/a?sig=x&id=1", True),
        ("/a?id=1", "/a?id=12", False),
        ("/a?id=1", "/a", False),
    ],
)
def test_a_name_takes_its_other_spellings(pattern, name, expected):
    assert (name in Patterns([pattern])) is expected


def test_prefixes_agree_with_startswith():
    chance = random.Random(1)

    def word():
        return "".join(chance.choices("ab/", k=chance.randrange(5)))

    for _ in range(300):
        prefixes = tuple("x" + word() for _ in range(chance.randrange(4)))
        patterns = Patterns(prefixes=prefixes)
        for name in ("x" + word() for _ in range(10)):
            assert (name in patterns) == name.startswith(prefixes)
