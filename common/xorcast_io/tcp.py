"""What a TCP connection has cost on the link."""

import contextlib
import socket
import struct
import sys
from typing import Any

_SEGMENT_SIZE = 1448
_HEADERS = {socket.AF_INET: 66, socket.AF_INET6: 86}  # Ethernet, IP, and TCP with timestamps
_TCP_INFO = struct.Struct("=128xQII56xQ")  # bytes_received, segs_out, segs_in, bytes_sent
_UNSENT_LIMIT = 128 << 10
_NOTSENT_LOWAT = {"linux": 25, "darwin": 0x201}  # some builds of Python do not name it


def limit_unsent(connection: Any, size: int) -> None:
    """Have the kernel take only about so many bytes beyond those on their way, where it can."""
    if option := getattr(socket, "TCP_NOTSENT_LOWAT", _NOTSENT_LOWAT.get(sys.platform)):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, option, size)


class TcpMeter:
    """Holds the socket open until `close`, so that the kernel's last count can still be read.

    The kernel counts segments in 32 bits, so call `totals` at least once for each 2³² of them.
    """

    def __init__(self, transport_socket: Any) -> None:
        self._socket: socket.socket = transport_socket.dup()
        self._final: tuple[int, int] | None = None
        self._estimate = [0, 0]
        self._segments_out = self._segments_in = 0
        self.local_address: str = self._socket.getsockname()[0]
        mapped = self.local_address.startswith("::ffff:")  # IPv4, to a listener on [::]
        self._header = _HEADERS.get(socket.AF_INET if mapped else self._socket.family, 0)
        # Data waits in our queue, where control messages can pass it, not in the kernel's.
        limit_unsent(self._socket, _UNSENT_LIMIT)

    def note(self, size: int, received: bool = False) -> None:
        """Feeds the estimate for systems whose kernel does not count."""
        self._estimate[received] += size + -(-size // _SEGMENT_SIZE) * self._header

    def totals(self) -> tuple[int, int]:
        """Bytes sent and received, with headers, acknowledgements and retransmissions."""
        if self._final:
            return self._final
        if sys.platform == "linux":
            with contextlib.suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                received, segments_out, segments_in, sent = _TCP_INFO.unpack(info)
                self._segments_out += (segments_out - self._segments_out) % 2**32
                self._segments_in += (segments_in - self._segments_in) % 2**32
                if self._segments_out:
                    return (
                        sent + self._segments_out * self._header,
                        received + self._segments_in * self._header,
                    )
        return self._estimate[0], self._estimate[1]

    def arrived(self) -> int:
        """Bytes of data so far, even of a message that is not complete; 0 where that is unknown."""
        if sys.platform == "linux":
            with contextlib.suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                return int(_TCP_INFO.unpack(info)[0])
        return 0

    def close(self) -> None:
        """Ends the connection, even if the peer has stopped reading."""
        self._final = self.totals()
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
