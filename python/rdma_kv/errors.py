"""The package's exceptions. `rdma_kv` has each of them under the same name."""

import builtins


class Error(Exception):
    """The base of them all."""


class ConnectionError(Error, builtins.ConnectionError):
    """No connection could be made, or it was lost. The next call connects again.

    `may_have_run` is false if the command surely did not run, and so is safe to repeat.
    """

    def __init__(self, message: str, may_have_run: bool = False) -> None:
        super().__init__(message)
        self.may_have_run = may_have_run


class TimeoutError(ConnectionError, builtins.TimeoutError):
    """Connecting took too long, or nothing came from the server for too long."""


class ResponseError(Error):
    """The server has answered with this error, which starts with its code."""


class TooSmallError(Error):
    """A value has `needed` bytes, which is more than its buffer. Nothing was written."""

    def __init__(self, message: str, needed: int = 0) -> None:
        super().__init__(message)
        self.needed = needed


class InvalidError(Error, ValueError):
    """A URL, a command or a buffer cannot be used. Nothing was sent."""


class RegistrationError(Error):
    """Memory cannot be registered, for instance because the locked-memory limit is too low."""


class ForkError(Error):
    """A forked child has tried to use what belongs to its parent."""


class CopyWarning(RuntimeWarning):
    """Registered memory is out of the server's reach, so values are copied through the stream."""
