import pytest

from xorcast.chunks import NOWHERE, Want
from xorcast.coding.slot import Demand, Route
from xorcast_server.core.history import History, Sample


def test_the_recent_saving_forgets_and_the_total_does_not():
    history = History()
    history.add_sample(Sample(5, requested=1000, wire=250))
    history.add_sample(Sample(6, requested=1100, wire=400))
    saving = history.saving(Sample(15.5, requested=1200, wire=600))
    assert saving["total"]["saved"] == 0.5
    assert saving["recent"]["seconds"] == 10.5
    assert saving["recent"]["saved"] == -0.75  # 350 bytes for 200


def test_bytes_that_nobody_asked_for_show_without_a_ratio():
    recent = History().saving(Sample(3, wire=700))["recent"]
    assert (recent["wire"], recent["saved"]) == (700, None)


def test_bytes_that_wait_for_the_link_are_no_saving():
    history = History()
    queued = Sample(1, requested=1000, wire=100, unsent=900)
    assert history.saving(queued)["total"]["saved"] == 0
    history.add_sample(queued)
    thrown_away = Sample(11, requested=2000, wire=900, unsent=0)
    assert history.saving(thrown_away)["recent"]["saved"] == pytest.approx(0.2)


def test_load_is_a_rate_even_when_a_sample_is_late():
    history = History()
    history.add_sample(Sample(1, requested=300, wire=100))
    history.add_sample(Sample(5, requested=700, wire=900))
    assert history.load() == {
        "uptime_seconds": [1, 5],
        "wire": [100, 200],
        "requested": [300, 100],
    }


def test_the_past_is_bounded():
    history = History()
    routes = [Route.CODED] * 3 + [Route.PLAIN] * 2 + [Route.WHOLE]
    demands = [Demand(seat, 1, seat, 10, route) for seat, route in enumerate(routes)]
    sources = [NOWHERE._replace(name=name) for name in ["x" * 4000 + "end", *"aabcd"]]
    wants = [Want(0, 1, source.chunk, source=source, requested=10) for source in sources]
    for second in range(1, 401):
        history.add_sample(Sample(second))
        history.add_slot(second, demands, wants, 30)
    assert history.load()["uptime_seconds"] == list(range(101, 401))
    assert [slot.number for slot in history.slots] == list(range(400, 390, -1))
    names = ["…" + "x" * 116 + "end", "a"]
    assert history.slots[0] == (400, 400, 3, 2, 1, 60, 30, 5, names, 1, 0)
