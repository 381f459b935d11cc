from math import inf

import pytest

from xorcast.wire.messages import Get


async def test_a_lifetime_becomes_a_moment_on_the_origins_clock(cluster, monkeypatch):
    await cluster.start()
    member, wants, asked = await cluster.join(), [], cluster.origin.asked
    monkeypatch.setattr(cluster.origin, "asked", lambda want: (wants.append(want), asked(want)))
    cluster.write("segment")
    for lifetime in (30, 86_400, 0, 86_401, 2**63 - 1):
        monkeypatch.setattr(member.files._guesser, "lifetime", lambda _, n=lifetime: n)
        await member.files.ask(Get(0, "segment", 0))
    left = [want.until - want.asked_at for want in wants]
    assert left == pytest.approx([30, 86_400, inf, inf, inf])
