"""Reading an origin's `/-/status`, as any observer with the token can."""

import asyncio

import aiohttp

from xorcast.errors import UnavailableError
from xorcast.units import format_size
from xorcast_client.link.contact import CONNECT_TIME, Contact

MAX_STATUS_SIZE = 8 << 20


async def fetch_status(contact: Contact) -> bytes:
    url = contact.url
    try:
        async with (
            asyncio.timeout(CONNECT_TIME),
            aiohttp.ClientSession(headers=contact.headers) as http,
            http.get(url / "-/status", ssl=contact.tls or True, allow_redirects=False) as response,
        ):
            if response.status != 200:
                raise contact.refusal(response.status)
            body = bytearray()
            async for piece in response.content.iter_any():
                body += piece
                if len(body) > MAX_STATUS_SIZE:
                    raise UnavailableError(f"{url} sent more than {format_size(MAX_STATUS_SIZE)}")
            return bytes(body)
    except (aiohttp.ClientError, OSError) as error:
        raise contact.failure(error) from None
