"""The fan-outs by name."""

import sys

from xorcast_io.fanout.base import FanOut, Wake
from xorcast_io.fanout.nats import NatsFanOut, NatsTuner
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.fanout.tuner import Tuner
from xorcast_io.fanout.udp import UdpFanOut, UdpTuner
from xorcast_io.fanout.ws import WsFanOut

TUNERS: dict[str, type[Tuner]] = {"udp": UdpTuner, "nats": NatsTuner}


def make_fanout(options: FanOutOptions, local: bool, wake: Wake, patience: float) -> FanOut:
    """`local` says that the origin listens on loopback, where only Linux can broadcast."""
    if options.transport == "nats":
        return NatsFanOut(options, wake, patience)
    can_try_udp = not local or sys.platform == "linux"
    if options.transport == "udp" or (options.transport == "auto" and can_try_udp):
        return UdpFanOut(options, local, wake, patience)
    return WsFanOut(wake, patience)
