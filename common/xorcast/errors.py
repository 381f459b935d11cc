"""Whose mistake it was decides what happens: a message, a closed connection or a traceback."""


class XorcastError(Exception):
    """A failure that one line explains. Any other exception is a bug."""


class UserError(XorcastError):
    """A setting or an input that cannot work."""


class PeerError(XorcastError):
    """The other end broke the protocol."""


class NotFoundError(XorcastError):
    """The origin serves nothing under that name."""


class ForbiddenError(XorcastError):
    """The operator has not allowed that host, address or method."""


class FolderError(XorcastError):
    """The name is a folder, where a file was asked for."""


class ChangedError(XorcastError):
    """The file changed while it was being read."""


class UnavailableError(XorcastError):
    """The origin cannot be reached, or cannot serve this now."""


class NotAtHandError(UnavailableError):
    """The origin must first fetch the chunk again."""


class UpstreamError(UnavailableError):
    """The web server behind the origin gave no usable answer."""


class UpstreamTimeoutError(UpstreamError):
    """It gave none in time."""
