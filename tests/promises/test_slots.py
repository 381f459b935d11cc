"""The paper's schemes plan the very slots that the release did."""

import pytest

from promises import slots
from promises.programs import released


@pytest.mark.parametrize("case", slots.CASES)
def test_a_seeded_simulation_has_the_same_slots(case):
    assert [slots.hash_of(case, seed) for seed in (1, 2)] == released("slots")[case]
