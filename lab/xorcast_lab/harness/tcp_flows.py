"""A program at one end of some TCP downloads, which run as fast as they can.

`tcp_flows.py ADDRESS` takes them in. `tcp_flows.py ADDRESS to` sends, and answers each line of
input like {"flows": 2, "control": "cubic"} by starting so many anew. Both end with their input, or
after an hour.
"""

import json
import select
import signal
import socket
import struct
import sys

_PORT = 5001
_LONGEST_RUN = 3600
_DATA = bytes(1 << 16)


def _take(address: str) -> None:
    server = socket.create_server((address, _PORT))
    sockets = [server]
    print("{}", flush=True)
    while sys.stdin not in (ready := select.select([sys.stdin, *sockets], [], [])[0]):
        for one in [one for one in sockets if one in ready]:
            try:
                if one is server:
                    sockets.append(server.accept()[0])
                elif not one.recv(len(_DATA)):
                    raise ConnectionResetError
            except ConnectionError:
                sockets.remove(one)


def _connect(address: str, control: str) -> socket.socket:
    flow = socket.socket()
    flow.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control.encode())
    flow.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # ends at once
    flow.connect((address, _PORT))
    flow.setblocking(False)
    return flow


def _send(address: str) -> None:
    flows: list[socket.socket] = []
    while True:
        told, writable, _ = select.select([sys.stdin], flows, [])
        for flow in writable:
            flow.send(_DATA)
        if told:
            if not (line := sys.stdin.readline()):
                return
            order = json.loads(line)
            for flow in flows:
                flow.close()
            flows = [_connect(address, order["control"]) for _ in range(order["flows"])]
            print("{}", flush=True)


if __name__ == "__main__":
    signal.alarm(_LONGEST_RUN)
    try:
        (_send if sys.argv[2:] else _take)(sys.argv[1])
    except OSError as error:
        print(json.dumps({"error": f"the cross traffic failed: {error.strerror}"}))
