"""A short run of faults on loopback. `xorcast bench chaos` is the long one."""

import random

import pytest

from xorcast_lab.harness.chaos import DAMAGES, ChaosSettings, damage, run_chaos, schedule
from xorcast_lab.harness.reader import Outcome


@pytest.mark.smoke
async def test_faults_bring_no_wrong_byte_no_hang_and_no_lasting_cost():
    # With a long wait, a busy machine cannot thin out the slots and so change the rate.
    result = await run_chaos(ChaosSettings(flags=("--max-wait=500ms",)))
    assert result.failures == []
    assert len(+result.done) == 10  # three signals for each end, and four kinds of damage
    assert {Outcome.EXACT, Outcome.CUT} <= {fetch.outcome for fetch in result.fetches}
    # Four caches of a quarter: 1.5 files for 4 requests coded, and 3 without coding.
    assert 1.5 / 4 * 0.8 < result.before < 0.55
    assert result.after < 1.1 * result.before


def test_the_seed_alone_decides_the_faults():
    first, again, other = (schedule(ChaosSettings(seed=seed, cycles=2)) for seed in (1, 1, 2))
    assert first == again != other
    assert len(first) == 20


@pytest.mark.parametrize("kind", DAMAGES)
def test_damage_changes_half_of_the_files(kind, tmp_path):
    paths = [tmp_path / str(number) for number in range(6)]
    for path in paths:
        path.write_bytes(b"abcdefgh")
    assert damage(tmp_path, kind, random.Random(1)) == 3
    assert sum(path.exists() and path.read_bytes() == b"abcdefgh" for path in paths) == 3
