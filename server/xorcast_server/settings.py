"""The settings of a service, and the layout that follows from them."""

import os
import ssl
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from xorcast.errors import UserError
from xorcast.limits import LARGE_CHUNK_SIZE, MAX_CHUNK_SIZE, MAX_SEATS
from xorcast.placement.choose import choose_placement
from xorcast.policy.layouts import Aim
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.listen import Address
from xorcast_server.core.overtaking import MAX_FILE
from xorcast_server.core.regime import Regime
from xorcast_server.files.mount_options import FolderOptions, Mounts
from xorcast_server.files.upstream.options import UpstreamOptions

DEFAULT_LISTEN = Address("127.0.0.1", 8470)
DEFAULT_CLIENTS = 8
SERVED_SCHEMES = ("adaptive", "coded-lrs")
INLINE_SIZE = 4096  # a smaller file costs less in the answer than in a slot and K disk blocks
MAX_SHARE_DENOMINATOR = 10**6  # a layout carries its share as two 63-bit integers
_SHARE_STEPS = 720_720  # a multiple of 1 to 16, so that simple shares stay exact


@dataclass(frozen=True)
class ServeSettings:
    folder: Path | UpstreamOptions | None  # the mount at /
    listen: Address = DEFAULT_LISTEN
    clients: int | None = None  # None for DEFAULT_CLIENTS, and more when more stay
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
    scheme: str | None = None  # None for adaptive, unless a share is given
    max_stale: float = 86_400  # seconds
    prefetch_list: Path | None = None  # of a web server's files
    fresh_for: float = 0  # seconds, for the files of a folder at /
    admin_token: str = field(default="", repr=False)
    mounts: Mounts = field(default_factory=dict)  # the others
    config: Path | None = None  # the file that these settings come from
    spool_size: int = 10 << 30
    spool_dir: Path | None = None  # None for one in the state folder

    def __post_init__(self) -> None:
        if self.scheme not in (None, *SERVED_SCHEMES):
            raise UserError(f"--scheme must be {' or '.join(SERVED_SCHEMES)}, not {self.scheme!r}")
        if self.scheme == "adaptive" and self.share is not None:
            raise UserError("--scheme adaptive chooses its own share: leave out one of the two")
        if self.clients is not None and not 1 <= self.clients <= MAX_SEATS:
            raise UserError(f"--clients must be from 1 to {MAX_SEATS}, not {self.clients}")
        if not 1024 <= self.chosen_chunk_size <= MAX_CHUNK_SIZE:
            raise UserError(f"--chunk-size must be from 1KiB to {MAX_CHUNK_SIZE >> 20}MiB")
        if not 0 <= self.cache_size <= 1 << 50:
            raise UserError("--cache-size must be at most 1024TiB")
        if not 0 <= (self.max_wait or 0) <= 60:
            raise UserError("--max-wait must be at most 60s")
        if not 0 <= self.max_stale <= 365 * 86_400:
            raise UserError("--max-stale must be at most 365d")
        if not (self.listen.is_loopback or self.token or self.insecure):
            raise UserError(
                f"{self.listen} is beyond loopback, so the origin needs --token, --token-file or "
                "XORCAST_TOKEN (or --insecure, to let anyone in)"
            )
        if self.admin_token and self.admin_token == self.token:
            raise UserError("the admin token must differ from the clients' token")
        if self.tls_key and not self.tls_cert:
            raise UserError("--tls-key needs --tls-cert")

    @property
    def all_mounts(self) -> Mounts:
        """The one at / comes first."""
        root = (
            FolderOptions(self.folder, self.fresh_for)
            if isinstance(self.folder, Path)
            else self.folder
        )
        mounts = {"/": root, **self.mounts} if root else self.mounts
        return dict(sorted(mounts.items(), key=lambda mount: mount[0] != "/"))

    @property
    def trusts_loopback(self) -> bool:
        """A token shows that others can reach it, as through a proxy that makes them look local."""
        return self.listen.is_loopback and not (self.token or self.admin_token)

    @property
    def chosen_scheme(self) -> str:
        return self.scheme or ("adaptive" if self.share is None else "coded-lrs")

    @property
    def follows_library(self) -> bool:
        """Whether the share comes from the library's size, while nothing better is known."""
        return self.share is None and (self.prefetch or self.chosen_scheme != "adaptive")

    @property
    def chosen_chunk_size(self) -> int:
        """Small chunks start sooner, let decoding overlap sending, and hold the link only briefly.
        Many seats need larger arrays."""
        if self.chunk_size is not None:
            return self.chunk_size
        return 256 << 10 if (self.clients or DEFAULT_CLIENTS) <= 16 else LARGE_CHUNK_SIZE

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

    def keeps(self, stored: Regime | None) -> bool:
        """Only another --chunk-size makes the caches worthless, since chunks are named by hash."""
        return stored is not None and self.chunk_size in (None, stored.layout.chunk_size)

    def chunk_advice(self, regime: Regime) -> str:
        """For a state that began when the chunks still grew with the cache."""
        size, usual = regime.layout.chunk_size, self.chosen_chunk_size
        if size <= max(usual, LARGE_CHUNK_SIZE):
            return ""
        return (
            f"this state keeps its chunks of {size >> 10}KiB, and on a slow link files of over "
            f"{MAX_FILE >> 10}KiB wait behind them. --chunk-size {usual >> 10}KiB ends that, but "
            f"the caches then fill anew; --chunk-size {size >> 10}KiB hides this message"
        )

    def regime(self, stored: Regime | None, library_size: int) -> Regime:
        """A new one gets the layout that suits clients of protocol 1, which can use no other."""
        if stored and self.keeps(stored):
            return stored._replace(cache_size=self.cache_size)
        seats = self.clients or DEFAULT_CLIENTS
        share = self.fixed_share(seats, library_size)
        layout = choose_placement("structured", seats, share, self.chosen_chunk_size).layout
        return Regime(os.urandom(16), layout, self.cache_size)

    def aim(self, stored: Aim | None, library_size: int) -> Aim:
        """What to start with."""
        seats = self.clients or max(DEFAULT_CLIENTS, stored.seats if stored else 0)
        if self.chosen_scheme == "adaptive" and stored and stored.learned:
            return stored._replace(seats=seats)
        if self.share is not None or self.follows_library:
            return Aim(
                seats, self.fixed_share(seats, library_size, stored.share if stored else None)
            )
        return Aim(seats, stored.share if stored and stored.share else Fraction(1))

    def fixed_share(
        self, seats: int, library_size: int, before: Fraction | None = None
    ) -> Fraction:
        """--share, or else cache ÷ library; or the share from `before`, if that is not far off."""
        if self.share is not None:
            return self.share.limit_denominator(MAX_SHARE_DENOMINATOR)
        fitting = Fraction(self.cache_size * _SHARE_STEPS // max(1, library_size), _SHARE_STEPS)
        # Below one seat's worth, a symbol has a single term and nothing is coded.
        share = min(Fraction(1), max(fitting, Fraction(1, seats)))
        # An empty library may only be unmounted, so that alone changes nothing.
        suits = before and share > before / 2 and (share < 2 * before or not library_size)
        return before if before and suits else share
