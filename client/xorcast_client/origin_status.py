"""Reading an origin's `/-/status`, as any observer with the token can."""

import asyncio

import aiohttp

from xorcast.errors import UnavailableError, UserError
from xorcast.units import format_size
from xorcast_client.connection import CONNECT_TIME, Contact

MAX_STATUS_SIZE = 8 << 20


async def fetch_status(contact: Contact) -> bytes:
    url, token = contact.url, contact.token
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        async with (
            asyncio.timeout(CONNECT_TIME),
            aiohttp.ClientSession(headers=headers) as http,
            http.get(url / "-/status", ssl=contact.tls or True, allow_redirects=False) as response,
        ):
            if response.status == 401:
                raise UserError(f"the origin at {url} needs {'another' if token else 'a'} token")
            if response.status != 200:
                raise UnavailableError(f"{url} is no xorcast origin (HTTP {response.status})")
            body = bytearray()
            async for piece in response.content.iter_any():
                body += piece
                if len(body) > MAX_STATUS_SIZE:
                    raise UnavailableError(f"{url} sent more than {format_size(MAX_STATUS_SIZE)}")
            return bytes(body)
    except aiohttp.ClientConnectorCertificateError as error:
        raise UserError(f"cannot trust {url}: {error.certificate_error}") from None
    except (aiohttp.ClientError, OSError) as error:
        reason = getattr(error, "strerror", None) or type(error).__name__
        raise UnavailableError(f"cannot reach the origin at {url}: {reason}") from None
