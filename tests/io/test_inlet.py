import random
import socket
import struct
import sys
import time

import pytest

from xorcast_io.fanout.inlet import Inlet

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture(params=[pytest.param(True, marks=linux), False], ids=["at once", "singly"])
def ends(request, monkeypatch):
    monkeypatch.setattr("xorcast_io.fanout.inlet._LINUX", request.param)
    with (
        socket.socket(type=socket.SOCK_DGRAM) as sending,
        socket.socket(type=socket.SOCK_DGRAM) as receiving,
    ):
        receiving.setblocking(False)
        receiving.bind(("127.0.0.1", 0))
        sending.connect(receiving.getsockname())
        inlet = Inlet(receiving)
        for _ in range(10):  # after a crowd, it takes many at once where it can
            sending.send(b"x")
        assert batches(inlet) == [[b"x"] * 10]
        yield sending, inlet


def batches(inlet):
    time.sleep(0.01)
    return [
        [bytes(data[at : at + step]) for at in range(0, len(data), step)]
        for data, step, _ in inlet.read()
    ]


def test_datagrams_come_out_as_they_were_sent_and_those_of_one_size_together(ends):
    sending, inlet = ends
    rng = random.Random(1)
    runs = [[rng.randbytes(size) for _ in range(n)] for size, n in [(300, 70), (17, 1), (9000, 3)]]
    for run in runs:
        for datagram in run:
            sending.send(datagram)
    assert (batches(inlet), inlet.drained) == (runs, True)
    assert batches(inlet) == []


@linux
def test_those_that_the_kernel_has_joined_are_told_apart(ends):
    sending, inlet = ends
    data = random.Random(2).randbytes(1200)
    for step in (500, 400):
        sending.sendmsg([data], [(socket.IPPROTO_UDP, 103, struct.pack("H", step))])  # UDP_SEGMENT
    cuts = [data[at : at + step] for step in (500, 400) for at in range(0, 1200, step)]
    assert [datagram for batch in batches(inlet) for datagram in batch] == cuts


def test_an_empty_datagram_hides_none_of_the_others(ends):
    sending, inlet = ends
    for datagram in (b"ab", b"", b"", b"cd"):
        sending.send(datagram)
    assert batches(inlet) == [[b"ab"], [], [b"cd"]]
