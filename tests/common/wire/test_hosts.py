"""Which URLs the patterns of --allow-host let through, and under which names."""

import pytest

from xorcast.errors import UserError
from xorcast.wire.hosts import AT, MAX_HOSTS, parse_patterns, server_of, target_for, url_for

PATTERNS = parse_patterns(["*.Example.org", "files.example.:8080", "127.0.0.1:81", "[0::1]"])


def test_a_pattern_has_one_spelling():
    assert PATTERNS == ("*.example.org", "files.example:8080", "127.0.0.1:81", "[::1]")


def test_what_is_no_pattern_is_refused_by_the_flags_name():
    wrong = ["", "*", "*.", "*:80", "a*.example", "a.*.example", "*.1", "*.0.0.1", "*.127.0.0.1"]
    wrong += ["*.[::1]", "::1", "127.1", "a..example", "a.example:0", "a.example:65536", "a:"]
    wrong += ["http://a.example", "a.example/pub", "b\xfccher.example", "me:secret@a.example"]
    for text in wrong:
        with pytest.raises(UserError, match="--allow-host") as caught:
            parse_patterns([text])
        assert "secret" not in str(caught.value)
    with pytest.raises(UserError, match=f"at most {MAX_HOSTS}"):
        parse_patterns(f"h{number}.example" for number in range(MAX_HOSTS + 1))


@pytest.mark.parametrize(
    ("url", "target", "fetched"),
    [
        ("http://a.example.org", "a.example.org/", "http://a.example.org/"),
        ("HTTP://A.b.example.org.:080?q#f", "a.b.example.org/?q", "http://a.b.example.org/?q"),
        ("https://a.example.org//x", "a.example.org:443//x", "https://a.example.org//x"),
        ("http://a.example.org:443/x", "a.example.org:443/x", "https://a.example.org/x"),
        ("http://files.example:8080/@a", "files.example:8080/@a", "http://files.example:8080/@a"),
        ("http://127.0.0.1:81/", "127.0.0.1:81/", "http://127.0.0.1:81/"),
        ("http://[0:0::1]/", "[::1]/", "http://[::1]/"),
    ],
)
def test_an_allowed_url_has_one_target(url, target, fetched):
    assert target_for(PATTERNS, url) == AT + target
    assert url_for(PATTERNS, AT + target) == fetched


def test_no_other_host_or_port_is_allowed():
    others = ["example.org", "badexample.org", "a.example.org.evil.example", ".example.org"]
    others += ["a.example.org:22", "a.example.org:0", "a.example.org:65616", "a.example.org:+80"]
    others += ["files.example", "a.files.example:8080", "127.0.0.1", "[::1]:81", "[::1%25lo]"]
    others += ["127.1:81", "2130706433:81", "0x7f.0.0.1:81", "0177.0.0.1:81", "[::ffff:7f00:1]:81"]
    others += ["me@a.example.org", "a.example.org@evil.example", "evil.example\\.example.org"]
    others += ["evil.example#.example.org", "evil.example?.example.org", "evil%2f.example.org"]
    others += ["a\n.example.org", "a.example.org\n", "\u212a.example.org", "*.example.org", ""]
    for authority in others:
        assert target_for(PATTERNS, f"http://{authority}/x") is None, authority
        assert url_for(PATTERNS, f"{AT}{authority}/x") is None, authority
    for url in ("ftp://a.example.org/", "https://files.example:8080/", "//a.example.org/"):
        assert target_for(PATTERNS, url) is None, url


def test_only_the_one_spelling_of_a_target_is_taken():
    for rest in ("a.example.org", "A.example.org/", "a.example.org:80/", "a.example.org?x/"):
        assert url_for(PATTERNS, AT + rest) is None, rest
    assert url_for(PATTERNS, "a.example.org/") is None


def test_a_wildcard_names_no_host():
    assert not server_of("http://a.example.org/").is_named(PATTERNS)
    assert server_of("http://a.example.org/").is_named((*PATTERNS, "a.example.org"))
