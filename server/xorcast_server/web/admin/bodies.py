"""The JSON bodies of the operator's requests, checked."""

import json
from collections.abc import Mapping
from typing import Any

from aiohttp import web

from xorcast.errors import UserError
from xorcast.limits import MAX_ADMIN_BODY, MAX_NAME_SIZE, MAX_PATHS
from xorcast_io import runtime
from xorcast_server.web.admin.guard import RefusedError

BODY_TIME = 60.0
_KINDS = {bool: "true or false", str: "a string", float: "a number"}


async def read_body(request: web.Request, **optional: Any) -> dict[str, Any]:
    """An object with `paths`. `optional` are the other fields that it may have, and defaults."""
    if (data := await runtime.within(BODY_TIME, _bytes_of(request))) is None:
        raise RefusedError(408, f"the body did not arrive within {BODY_TIME:.0f} s")
    try:
        body = json.loads(data)
    except (ValueError, RecursionError):
        raise UserError("the body is not JSON") from None
    if not isinstance(body, dict):
        raise UserError('the body must be an object like {"paths": ["/a.mp4"]}')
    if unknown := body.keys() - optional.keys() - {"paths"}:
        raise UserError(f"there is no field {min(unknown)[:40]!r}")
    fields = {name: _field(body, name, default) for name, default in optional.items()}
    return fields | {"paths": _paths(body.get("paths"))}


async def _bytes_of(request: web.Request) -> bytearray:
    data = bytearray()
    try:
        async for piece in request.content.iter_any():
            data += piece
            if len(data) > MAX_ADMIN_BODY:
                raise RefusedError(413, f"the body is over {MAX_ADMIN_BODY >> 20} MiB")
    except web.RequestPayloadError:
        raise UserError("the body is cut short, or wrongly encoded") from None
    return data


def _field(body: Mapping[str, object], name: str, default: object) -> object:
    if (value := body.get(name)) is None:
        return default
    if (kind := type(default)) is list:
        return _paths(value) if value != [] else default
    if kind is float and isinstance(value, int | float) and not isinstance(value, bool):
        if not 0 <= value < 1e15:
            raise UserError(f"{name} is out of range")
        return float(value)
    if type(value) is not kind:
        raise UserError(f"{name} must be {_KINDS[kind]}")
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _paths(paths: object) -> list[str]:
    if not (isinstance(paths, list) and 0 < len(paths) <= MAX_PATHS):
        raise UserError(f"paths must be a list of 1 to {MAX_PATHS:,} strings")
    if not all(isinstance(path, str) and 0 < len(path) <= 3 * MAX_NAME_SIZE for path in paths):
        raise UserError(f"each path must be a string of 1 to {3 * MAX_NAME_SIZE:,} characters")
    return paths
