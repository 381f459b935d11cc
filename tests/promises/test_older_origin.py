"""Today's gateway at a released origin, which tells no map."""

import pytest

from promises.programs import SECOND
from promises.website import SHARED, in_front, read_shared, website


@pytest.mark.smoke
def test_paths_are_served_and_whole_urls_and_posts_are_refused(program, tmp_path):
    ages = program(SECOND), program("today")
    with website() as server, in_front(server, *ages, tmp_path) as (_, gateway):
        for url in (f"{server.url}/pub/ranged", "/.xorcast-at/other.example/ranged"):
            response, body = gateway.request("GET", url)
            assert (response.status, b"--allow-host" in body) == (403, True)
        assert gateway.request("POST", "/ranged")[0].status == 405
        assert not server.requests
        assert read_shared(gateway) == SHARED
