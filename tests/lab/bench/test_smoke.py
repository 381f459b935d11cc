"""Every benchmark's quick run. `make smoke` runs these, and `make test` leaves them out."""

import json
import math
import re
import subprocess

import pytest

from commands import XORCAST
from promises.programs import released
from promises.surface import keys_of, missing_keys
from xorcast_lab.bench import BENCHMARKS

pytestmark = [pytest.mark.smoke, pytest.mark.timeout(600)]

RELEASED_KEYS = released("benchmarks")
_LACKING = re.compile(r"is missing|needs Linux|needs the \w+ extra|testbed cannot make")
# Targets that count faults or bytes. The others depend on the machine, or on a long run.
_COUNTED = {
    "chaos": ["wrong answers", "hangs"],
    "crowd": ["payload against the simulator, % off"],
    "headline": ["own count against the kernel's, % off"],
    "nats": ["clients off nats, and fallbacks"],
}


def objects_in(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from objects_in(item)


def no_constant(text):
    raise AssertionError(f"{text} is no figure, and no JSON")


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_quick_run_gives_exact_files_and_sound_figures(name):
    command = [*XORCAST, "bench", name, "--quick", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode == 2 and _LACKING.search(done.stderr):
        pytest.skip(done.stderr.strip())
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    printed = json.loads(done.stdout, parse_constant=no_constant)
    assert missing_keys(RELEASED_KEYS.get(name, {}), keys_of(printed)) == []

    figures = printed["benchmarks"][name]
    targets = {target["name"]: target for target in figures.pop("targets")}
    assert figures.pop("failures") == []
    assert all(math.isfinite(target["measured"]) for target in targets.values())
    assert [label for label in _COUNTED.get(name, ()) if not targets[label]["met"]] == []
    numbers = [v for one in objects_in(figures) for v in one.values() if type(v) in (int, float)]
    assert any(number > 0 for number in numbers)
    for run in (one for one in objects_in(figures) if one.get("verified") is not None):
        assert run["verified"] == run["requests"] > 0
