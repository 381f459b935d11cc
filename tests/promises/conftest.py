import functools

import pytest

from promises.programs import Program, extract_release


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    """From "today" or a release to its `xorcast`, which starts an `origin` or a `gateway`."""

    @functools.cache
    def of(age):
        found = Program() if age == "today" else extract_release(age, tmp_path_factory.mktemp(age))
        return found or pytest.skip(f"needs git, and commit {age} in the history")

    return of
