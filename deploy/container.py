"""The image's entry point: `xorcast` with the defaults that suit a container, and `health`."""

import fcntl
import http.client
import os
import random
import ssl
import sys
from pathlib import Path

PORTS = {"serve": 8470, "client": 8480}
MAX_REPLICAS = 1024
SAMPLE_FILES, SAMPLE_SIZE = 64, 1 << 20


def health() -> str | None:
    """What is wrong, if anything. It runs beside the program, so it cannot see its flags."""
    listen = os.environ.get("XORCAST_LISTEN")
    for address in [listen] if listen else [f":{port}" for port in PORTS.values()]:
        host, _, port = address.rpartition(":")
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
        connection = http.client.HTTPConnection(f"{host}:{port}", timeout=5)
        if os.environ.get("XORCAST_TLS_CERT"):
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            # The certificate names the service, not loopback, and nothing secret is sent.
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            connection = http.client.HTTPSConnection(f"{host}:{port}", timeout=5, context=context)
        try:
            connection.request("GET", "/-/health")
            answer = connection.getresponse()
            text = answer.read(200).decode(errors="replace").strip()
        except ConnectionRefusedError:
            continue
        except (OSError, http.client.HTTPException) as error:
            return f"no answer on port {port}: {error}"
        return None if answer.status == 200 else f"{answer.status}: {text}"
    return "nothing listens; to change the address, set XORCAST_LISTEN rather than --listen"


def claim_cache(data: Path) -> Path:
    """The first cache that no running client holds.

    Compose gives all replicas one volume and new host names each time. This way each still has a
    cache of its own, and finds a warm one when it is made anew.
    """
    for number in range(MAX_REPLICAS):
        lock = os.open(data / f"cache-{number}.lock", os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
        else:
            os.set_inheritable(lock, True)  # held until xorcast exits
            return data / f"cache-{number}"
    sys.exit(f"xorcast: {MAX_REPLICAS} clients already use {data}")


def write_sample(folder: Path) -> None:
    """Incompressible files. One that a crash cut short is written again."""
    for number in range(SAMPLE_FILES):
        path = folder / f"sample-{number:02}.bin"
        if not path.exists() or path.stat().st_size != SAMPLE_SIZE:
            path.write_bytes(random.Random(number).randbytes(SAMPLE_SIZE))


def has_mounts(arguments: list[str]) -> bool:
    """Then /library would take the place of the mount at /, or be served beside the others."""
    flags = {argument.partition("=")[0] for argument in arguments}
    given = map(os.environ.get, ("XORCAST_CONFIG", "XORCAST_MOUNT"))
    return bool(flags & {"--config", "--mount"}) or any(given)


def prepare(command: str) -> None:
    data, default = Path.home(), os.environ.setdefault
    if not has_mounts(sys.argv[2:]):
        default("XORCAST_DIR", "/library")
    if command in PORTS:
        default("XORCAST_LISTEN", f"0.0.0.0:{PORTS[command]}")
    if command == "serve":
        default("XORCAST_STATE_DIR", str(data / "state"))
        if sample := os.environ.get("SAMPLE_DIR"):
            write_sample(Path(sample))
    if command == "client" and not os.environ.get("XORCAST_CACHE_DIR"):
        os.environ["XORCAST_CACHE_DIR"] = str(claim_cache(data))


if __name__ == "__main__":
    if sys.argv[1:] == ["health"]:
        sys.exit(health())
    try:
        prepare("".join(sys.argv[1:2]))
    except OSError as error:
        print(f"xorcast: user {os.getuid()} cannot write to its volume: {error}", file=sys.stderr)
        sys.exit(2)
    os.execv(sys.executable, [sys.executable, "-P", "-m", "xorcast_cli", *sys.argv[1:]])
