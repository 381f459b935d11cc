"""Every benchmark's quick run. `make smoke` runs these, and `make test` leaves them out."""

import functools
import json
import math
import re
import subprocess

import pytest

from commands import XORCAST
from promises.programs import released
from promises.surface import keys_of, missing_keys
from xorcast_lab.bench import BENCHMARKS, installs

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


@functools.cache
def run_once(name):
    command = [*XORCAST, "bench", name, "--quick", "--json"]
    return subprocess.run(command, capture_output=True, text=True)


def quick_run(name):
    done = run_once(name)
    if done.returncode == 2 and _LACKING.search(done.stderr):
        pytest.skip(done.stderr.strip())
    return done


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_quick_run_gives_exact_files_and_sound_figures(name):
    done = quick_run(name)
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


@pytest.mark.parametrize("program", installs.PROGRAMS)
def test_two_sites_install_for_about_one_download_and_none_goes_past_its_gateway(program):
    done = quick_run("installs")
    assert done.stdout, done.stderr
    figures = json.loads(done.stdout)["benchmarks"]["installs"]
    if program in figures["skipped"]:
        pytest.skip(figures["skipped"][program])
    assert [one for one in figures["failures"] if one.startswith(f"{program},")] == []
    [case] = [one for one in figures["cases"] if one["program"] == program]
    direct, ours = case["direct"], case["xorcast"]
    # The servers can tell who asks.
    assert direct["from_sites"] > 0 == direct["from_origin"]
    assert ours["from_origin"] > 0 == ours["from_sites"]
    assert len(ours["by_site"]) == 2
    assert 0.8 < ours["down"] / direct["down"] < 1.25
