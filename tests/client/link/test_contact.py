"""Reading the origin's URL."""

import ssl

import pytest

from xorcast.errors import UnavailableError, UserError
from xorcast_client.link.contact import make_contact


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("127.0.0.1:8470", "http://127.0.0.1:8470"),
        ("wss://127.0.0.1:8470/", "https://127.0.0.1:8470"),
        ("http://127.0.0.1:8470/-/", "http://127.0.0.1:8470"),
        ("http://127.0.0.1:8470/-", "http://127.0.0.1:8470"),
        ("http://127.0.0.1:8470/a%20b/-/status?x=1#y", "http://127.0.0.1:8470/a%20b"),
    ],
)
def test_urls_as_people_give_them(text, url):
    assert str(make_contact(text).url) == url


def test_with_a_ca_file_the_token_never_goes_in_the_clear(monkeypatch):
    monkeypatch.setattr(ssl, "create_default_context", lambda cafile: "a context")
    assert str(make_contact("127.0.0.1:8470", ca_file="ca.pem").url) == "https://127.0.0.1:8470"
    with pytest.raises(UserError, match="uses no TLS"):
        make_contact("http://127.0.0.1:8470", ca_file="ca.pem")


@pytest.mark.parametrize(
    ("status", "cause"),
    [(502, "is unavailable"), (504, "is unavailable"), (400, "Upgrade"), (404, "no xorcast")],
)
def test_what_a_proxys_answer_means(status, cause):
    refusal = make_contact("127.0.0.1:8470").refusal(status)
    assert isinstance(refusal, UnavailableError) and cause in str(refusal)
