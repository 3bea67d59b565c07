"""What the blocking client and the asyncio client share."""

import os
import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from rdma_kv._native import Channel, Loan, Span, Target
from rdma_kv._tls import TlsOptions, with_tls
from rdma_kv.errors import CopyWarning, Error, InvalidError

T = TypeVar("T")

Key: TypeAlias = str | bytes
Argument: TypeAlias = str | bytes | bytearray | memoryview | int | float
# Anything with the buffer protocol, a CPU tensor or a `Span`, which have no type in common.
Memory: TypeAlias = Any

# Each connection keeps one core of the server busy, and over shm it takes a few to fill the bus.
DEFAULT_CONNECTIONS = min(4, len(os.sched_getaffinity(0)))


@dataclass(frozen=True)
class Stats:
    """Which way the values of `get_into` and `set_from` have gone."""

    transport: str
    """One of rdma, shm, tcp, tls and unix."""
    direct_bytes: int
    """What the server itself has read from, or written to, registered memory."""
    copied_bytes: int
    """What was copied through the connection's stream."""


class BaseClient:
    """A client's settings, and its connections for batches once it has any."""

    def __init__(
        self, url: str, timeout: float | None, connect_timeout: float, tls: TlsOptions
    ) -> None:
        url = with_tls(url, tls)
        target = Target(url, timeout, connect_timeout)
        self._target = target.with_connections(1)
        has_count = "connections=" in url.partition("?")[2]
        self._bulk_target = target if has_count else target.with_connections(DEFAULT_CONNECTIONS)
        self._bulk: Channel | None = None
        self._is_closed = False

    @property
    def address(self) -> str:
        """The server's URL, without the credentials."""
        return self._target.address

    @property
    def transport(self) -> str:
        """One of rdma, shm, tcp, tls and unix: the one that the URL names.

        Other nodes of a cluster may have had to be reached over TCP, which `primaries` shows.
        """
        return self.address.partition(":")[0].replace("valkeys", "tls")

    def stats(self) -> Stats:
        """How many bytes have gone directly so far, and how many were copied."""
        return Stats(self.transport, *(self._bulk.traffic() if self._bulk else (0, 0)))

    def __repr__(self) -> str:
        return f"<{type(self).__module__}.{type(self).__name__} {self.address}>"

    def _check_open(self) -> None:
        if self._is_closed:
            raise InvalidError("the client is closed")

    def _warn_of_copies(self, loan: Loan) -> None:
        if loan.obstacle is not None and self.transport in ("rdma", "shm"):
            warnings.warn(f"values will be copied: {loan.obstacle}", CopyWarning, stacklevel=3)


class BaseRegistration:
    """Registered memory, of which a slice can stand for a buffer."""

    def __init__(self, loan: Loan) -> None:
        self._loan = loan

    @property
    def obstacle(self) -> str | None:
        """Why the server cannot reach the memory itself, or `None` if it can."""
        return self._loan.obstacle

    def __len__(self) -> int:
        return self._loan.len

    def __getitem__(self, part: slice) -> Span:
        """Some of its bytes. Unlike a list, it refuses a slice that reaches beyond it."""
        if not isinstance(part, slice) or part.step not in (None, 1):
            raise TypeError("a registration takes a slice of bytes, without a step")
        start = 0 if part.start is None else part.start
        stop = len(self) if part.stop is None else part.stop
        if not 0 <= start <= stop <= len(self):
            raise InvalidError(f"{start}:{stop} is not within {len(self)} bytes")
        return self._loan.span(start, stop)


def checked(outcomes: list[T], raise_on_error: bool) -> list[T]:
    """Raises the first error among `outcomes`, if that is wanted."""
    if raise_on_error:
        for outcome in outcomes:
            if isinstance(outcome, Error):
                raise outcome
    return outcomes


def set_command(key: Key, value: Argument, ttl: float | None, only_if_new: bool) -> list[Argument]:
    """The words of a `SET`."""
    words: list[Argument] = ["SET", key, value]
    if ttl is not None:
        if not 0 < ttl < float("inf"):
            raise InvalidError(f"ttl must be a positive number of seconds, not {ttl}")
        words += ["PX", max(1, round(ttl * 1000))]
    return [*words, "NX"] if only_if_new else words
