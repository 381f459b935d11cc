"""Names and addresses that exist only in a test, and a proxy. All connections are on loopback."""

import asyncio
import contextlib
import socket

import aiohappyeyeballs

PUBLIC = "11.22.33.44"  # never connected to


class Net:
    """`names` gives addresses, or a function for them. `routes` leads on to ports of 127.0.0.1."""

    def __init__(self, monkeypatch):
        self.names, self.routes, self.looked_up, self.dialled = {}, {}, [], []
        self._look_up, self._connect = socket.getaddrinfo, aiohappyeyeballs.start_connection
        monkeypatch.setattr(socket, "getaddrinfo", self._getaddrinfo)
        monkeypatch.setattr(aiohappyeyeballs, "start_connection", self._start_connection)

    def _getaddrinfo(self, host, port, *more, **keywords):
        if host == "127.0.0.1":
            return self._look_up(host, port, *more, **keywords)
        self.looked_up.append(host)
        if not (given := self.names.get(host)):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [_info(address, port) for address in (given() if callable(given) else given)]

    async def _start_connection(self, addr_infos, **keywords):
        places = [info[4][:2] for info in addr_infos]
        self.dialled += places
        port = self.routes.get(places[0], places[0][1] if places[0][0] == "127.0.0.1" else None)
        if not port:
            raise ConnectionRefusedError(111, "no route in this test")
        return await self._connect([_info("127.0.0.1", port)], **keywords)


def _info(address, port):
    if ":" in address:
        return socket.AF_INET6, socket.SOCK_STREAM, 6, "", (address, port, 0, 0)
    return socket.AF_INET, socket.SOCK_STREAM, 6, "", (address, port)


class Forwarder:
    """A proxy that takes every request to one port. `heads` are as it received them."""

    def __init__(self, port, login):
        self.heads, self._onward, self._login = [], port, login

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def _serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            self.heads.append(head := (await reader.readuntil(b"\r\n\r\n")).decode())
            if (line := f"Proxy-Authorization: {self._login}\r\n") not in head:
                writer.write(f"HTTP/1.1 407 No\r\nConnection: close\r\n\r\n{head}".encode())
                return
            answers, onward = await asyncio.open_connection("127.0.0.1", self._onward)
            method, url, rest = head.replace(line, "").split(" ", 2)
            if method == "CONNECT":
                writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                onward.write(f"{method} /{url.split('/', 3)[3]} {rest}".encode())
            await asyncio.gather(_copy(reader, onward), _copy(answers, writer))


async def _copy(reader, writer):
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
