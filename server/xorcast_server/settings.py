"""The settings of a service, and the layout that follows from them."""

import os
import ssl
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from xorcast.errors import UserError
from xorcast.limits import LARGE_CHUNK_SIZE, MAX_CHUNK_SIZE, MAX_LISTED, MAX_SEATS
from xorcast.placement.choose import choose_placement
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.listen import Address
from xorcast_server.core.regime import Regime

DEFAULT_LISTEN = Address("127.0.0.1", 8470)
INLINE_SIZE = 4096  # a smaller file costs less in the answer than in a slot and K disk blocks
MAX_SHARE_DENOMINATOR = 10**6  # a layout carries its share as two 63-bit integers
_SHARE_STEPS = 720_720  # a multiple of 1 to 16, so that simple shares stay exact


@dataclass(frozen=True)
class ServeSettings:
    folder: Path
    listen: Address = DEFAULT_LISTEN
    clients: int = 8
    cache_size: int = 1 << 30
    state_dir: Path | None = None
    share: Fraction | None = None
    chunk_size: int | None = None
    max_wait: float | None = None  # None to go by the round trip
    prefetch: bool = False
    token: str = field(default="", repr=False)
    insecure: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    hidden: tuple[Path, ...] = ()  # never served, even if they lie in the folder
    fanout: FanOutOptions = field(default_factory=FanOutOptions)

    def __post_init__(self) -> None:
        if not 1 <= self.clients <= MAX_SEATS:
            raise UserError(f"--clients must be from 1 to {MAX_SEATS}, not {self.clients}")
        if not 1024 <= self.chosen_chunk_size <= MAX_CHUNK_SIZE:
            raise UserError(f"--chunk-size must be from 1KiB to {MAX_CHUNK_SIZE >> 20}MiB")
        if not 0 <= self.cache_size <= 1 << 50:
            raise UserError("--cache-size must be at most 1024TiB")
        if not 0 <= (self.max_wait or 0) <= 60:
            raise UserError("--max-wait must be at most 60s")
        if not (self.listen.is_loopback or self.token or self.insecure):
            raise UserError(
                f"{self.listen} is beyond loopback, so the origin needs --token, --token-file or "
                "XORCAST_TOKEN (or --insecure, to let anyone in)"
            )
        if self.tls_key and not self.tls_cert:
            raise UserError("--tls-key needs --tls-cert")

    @property
    def chosen_chunk_size(self) -> int:
        """Small chunks start sooner, and let decoding overlap sending. Many seats need larger
        arrays, and a large cache needs larger chunks to stay within the length of a list."""
        if self.chunk_size is not None:
            return self.chunk_size
        size = 256 << 10 if self.clients <= 16 else LARGE_CHUNK_SIZE
        while size < MAX_CHUNK_SIZE and self.cache_size * self.clients > size * MAX_LISTED:
            size *= 2
        return size

    def tls(self) -> ssl.SSLContext | None:
        if not self.tls_cert:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError as error:
            reason = "no PEM certificate with its key" if isinstance(error, ssl.SSLError) else error
            raise UserError(f"cannot use --tls-cert {str(self.tls_cert)!r}: {reason}") from None
        return context

    def regime(self, stored: Regime | None, library_size: int) -> Regime:
        """The stored layout if it still suits, since a new one empties every cache."""
        if self.share is not None:
            share = self.share.limit_denominator(MAX_SHARE_DENOMINATOR)
        else:
            # Below one seat's worth, a symbol has a single term and nothing is coded.
            fitting = Fraction(self.cache_size * _SHARE_STEPS // max(1, library_size), _SHARE_STEPS)
            share = min(Fraction(1), max(fitting, Fraction(1, self.clients)))
        if stored and (stored.layout.seats, stored.layout.chunk_size) == (
            self.clients,
            self.chosen_chunk_size,
        ):
            before = Fraction(*stored.layout.share)
            # A library that has shrunk may only be unmounted, so that alone changes nothing.
            suits = share > before / 2 and (
                self.cache_size == stored.cache_size or share < 2 * before
            )
            if share == before or (self.share is None and before and suits):
                return stored._replace(cache_size=self.cache_size)
        layout = choose_placement("structured", self.clients, share, self.chosen_chunk_size).layout
        return Regime(os.urandom(16), layout, self.cache_size)
