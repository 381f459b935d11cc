import pytest

from promises.programs import RELEASE, Program, extract_release


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The release's `xorcast`, on this interpreter. It starts an `origin` or a `gateway`."""
    program = extract_release(tmp_path_factory.mktemp("release"))
    return program or pytest.skip(f"needs git, and commit {RELEASE} in the history")


@pytest.fixture(scope="session")
def today():
    return Program()
