"""The server as a tier of a KV cache, for which every failure is only a miss."""

from __future__ import annotations

import logging
import math
import re
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

from rdma_kv._client import Client
from rdma_kv._common import Memory
from rdma_kv._native import Node, Target, prefer_huge_pages
from rdma_kv.errors import (
    ConnectionError,
    CopyWarning,
    Error,
    InvalidError,
    RegistrationError,
    TooSmallError,
)

T = TypeVar("T")

logger = logging.getLogger("rdma_kv")

SETTINGS = ("url", "prefix", "ttl", "lease", "timeout")

# After an attempt to reach a lost server, none is made for this many times as long as it took. So a
# refusal is tried again at once, and a host that is silent takes little of the engine's time.
PAUSE_FACTOR = 4
LONGEST_PAUSE = 5.0

# How long a call waits for another thread's attempt.
ATTEMPT_WAIT = 0.25

# A kind of refusal, such as a full server's, is logged once in this many seconds.
LOG_PERIOD = 300.0

LONGEST_LEASE = 30

# How the errors start of a server that is not ready yet.
NOT_READY = ("LOADING", "BUSY", "MASTERDOWN", "ERR max number of clients")


class Tier:
    """Lookups, loads and stores for any number of threads. They block, and never raise."""

    def __init__(self, settings: dict[str, Any], logger: logging.Logger = logger) -> None:
        """Raises for a wrong setting or password, but not for a server that is down."""
        unknown = sorted(set(settings) - set(SETTINGS))
        if unknown or not isinstance(settings.get("url"), str):
            cause = f"{unknown[0]!r} is unknown" if unknown else "'url' is missing"
            raise InvalidError(f"rdma-kv takes the settings {', '.join(SETTINGS)}: {cause}")
        self._url: str = settings["url"]
        self._prefix = str(settings.get("prefix", ""))
        self._ttl = _seconds(settings, "ttl", 0) or None
        self._lease = _seconds(settings, "lease", 5, LONGEST_LEASE) or None
        self._timeout = _seconds(settings, "timeout", 5)
        self._address = Target(self._url, self._timeout, self._timeout).address
        self._logger = logger

        self._client: Client | None = None
        self._unregistered: list[Memory] = []
        self._is_up = False
        self._is_closed = False
        self._attempting = threading.Lock()
        self._next_attempt = 0.0
        self._has_failed = False
        self._logging = threading.Lock()
        self._has_logged_loss = False
        self._refusals_logged: dict[str, float] = {}
        self._set_up()

    def add_pool(self, buffer: Memory) -> None:
        """Registers the memory that chunks are in. It raises if that cannot be done."""
        prefer_huge_pages(buffer)
        with self._attempting:
            self._unregistered.append(buffer)
            self._set_up()

    def exists(self, keys: Sequence[str]) -> list[bool]:
        """Which keys exist. The server keeps those for the length of the lease."""
        names = self._names(keys)
        found = self._call(lambda client: client.exists_each(names, lease=self._lease))
        return found or [False] * len(keys)

    def load(self, keys: Sequence[str], buffers: Sequence[Memory]) -> list[int]:
        """The length of each key's value, or -1 for a miss. The caller checks that it is right."""
        names = self._names(keys)
        outcomes = self._call(lambda client: client.get_into(names, buffers, raise_on_error=False))
        self._report(outcomes or [])
        return [it if isinstance(it, int) else -1 for it in outcomes or [None] * len(keys)]

    def load_whole(
        self, keys: Sequence[str], buffers: Sequence[Memory], sizes: Sequence[int]
    ) -> list[bool]:
        """Whether each key had a value of exactly its size."""
        pairs = list(zip(self.load(keys, buffers), sizes, strict=True))
        if any(0 <= length < size for length, size in pairs):
            self.note_wrong_size()
        return [length == size for length, size in pairs]

    def store(
        self, keys: Sequence[str], buffers: Sequence[Memory], *, only_if_new: bool
    ) -> list[bool]:
        """Whether each key has a value now."""
        names = self._names(keys)
        outcomes = self._call(
            lambda client: client.set_from(
                names, buffers, ttl=self._ttl, only_if_new=only_if_new, raise_on_error=False
            )
        )
        self._report(outcomes or [])
        return [isinstance(it, bool) for it in outcomes] if outcomes else [False] * len(keys)

    def delete(self, keys: Sequence[str]) -> list[bool]:
        """Whether each key existed."""
        commands = [("UNLINK", name) for name in self._names(keys)]
        counts = self._call(lambda client: client.pipeline(commands))
        return [bool(count) for count in counts or [0] * len(keys)]

    def scan(self, start: str = "") -> Iterator[list[str]]:
        """The keys that begin with `start`, some at a time."""
        pattern = re.sub(r"([*?\[\]\\])", r"\\\1", self._prefix + start) + "*"
        for node in self._call(Client.primaries) or []:
            yield from self._scan(node, pattern)

    def ping(self) -> bool:
        """Whether the server answers."""
        return bool(self._call(Client.ping))

    def status(self) -> dict[str, Any]:
        """Whether it is connected, which way its bytes have gone, and each primary's transport."""
        stats = asdict(self._client.stats()) if self._client else {}
        if self._is_in_cluster():
            stats["nodes"] = {it.name: it.transport for it in self._call(Client.primaries) or []}
        return {"url": self._address, "connected": self._is_up, **stats}

    def note_wrong_size(self) -> None:
        """Logs that a value was of no use."""
        self._note_refusal("size", "a value has the wrong size for its chunk, and counts as a miss")

    def close(self) -> None:
        """When it returns, nothing touches the pools any more."""
        with self._attempting:
            self._is_closed, self._is_up = True, False
            self._unregistered.clear()
            if self._client is not None:
                self._client.close()

    def _names(self, keys: Sequence[str]) -> list[str]:
        return [self._prefix + key for key in keys]

    def _scan(self, node: Node, pattern: str) -> Iterator[list[str]]:
        command: list[Any] = ["SCAN", 0, "MATCH", pattern, "COUNT", 1000]
        while reply := self._call(lambda client: client.execute_on(node, *command)):
            command[1], names = reply
            yield [name.decode(errors="replace").removeprefix(self._prefix) for name in names]
            if command[1] == b"0":
                break

    def _is_in_cluster(self) -> bool:
        return self._client is not None and self._client.is_cluster

    def _call(self, call: Callable[[Client], T]) -> T | None:
        try:
            if not self._is_up:
                self._try_again()
            if self._is_up and self._client is not None:
                return call(self._client)
        except Error as error:
            self._report([error])
        return None

    def _try_again(self) -> None:
        if time.monotonic() >= self._next_attempt and self._attempting.acquire(
            timeout=ATTEMPT_WAIT
        ):
            try:
                if not self._is_up and not self._is_closed:
                    self._set_up()
            finally:
                self._attempting.release()

    def _set_up(self) -> None:
        """Makes sure of the connection, and registers the pools that are not yet."""
        started = time.monotonic()
        try:
            if self._client is None:
                limit = self._timeout
                self._client = Client(self._url, timeout=limit, connect_timeout=min(limit, 2))
            self._client.ping()
            while self._unregistered:
                self._register(self._client)
        except Error as error:
            # The first attempt may be slow only because its old connection waits for a restart.
            if self._has_failed or isinstance(error, TimeoutError):
                now = time.monotonic()
                self._next_attempt = now + min(PAUSE_FACTOR * (now - started), LONGEST_PAUSE)
            self._has_failed = True
            if not isinstance(error, ConnectionError) and not str(error).startswith(NOT_READY):
                raise
            self._note_loss(error)
            return
        with self._logging:
            if self._has_logged_loss:
                self._logger.info("rdma-kv: %s answers again", self._address)
            self._is_up, self._has_failed, self._has_logged_loss = True, False, False

    def _register(self, client: Client) -> None:
        """Takes the first pool off the list, unless the server is lost meanwhile."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CopyWarning)
                pool = client.register(self._unregistered[0])
        except RegistrationError as error:
            del self._unregistered[0]
            if not self._has_failed:
                raise
            # The engine has long started.
            self._logger.error("rdma-kv: values will be copied: %s", error)
            return
        del self._unregistered[0]
        ways = client.transport
        if client.is_cluster:
            counts = Counter(node.transport or "nothing" for node in client.primaries())
            ways = " and ".join(f"{way} to {n} of its primaries" for way, n in counts.items())
        is_amiss = pool.obstacle is not None and client.transport in ("rdma", "shm")
        self._logger.log(
            logging.WARNING if is_amiss else logging.INFO,
            "rdma-kv: a pool of %.1f MiB is served by %s over %s, %s",
            len(pool) / 2**20,
            self._address,
            ways or client.transport,
            f"with copies: {pool.obstacle}" if pool.obstacle else "directly",
        )

    def _report(self, outcomes: Sequence[object]) -> None:
        for error in outcomes:
            if isinstance(error, ConnectionError) and self._is_in_cluster():
                # The other nodes go on, and the client itself soon stops waiting for this one.
                self._note_refusal("node", f"a node is lost, and its keys are misses: {error}")
            elif isinstance(error, ConnectionError):
                self._note_loss(error)
            elif isinstance(error, TooSmallError):
                self.note_wrong_size()
            elif isinstance(error, Error) and not self._is_closed:
                kind = f"{type(error).__name__} {str(error).partition(' ')[0]}"
                self._note_refusal(kind, f"a call has failed: {error}")

    def _note_loss(self, error: Error) -> None:
        with self._logging:
            if not self._has_logged_loss:
                self._logger.warning(
                    "rdma-kv: %s is lost, so every key is a miss until it is back: %r",
                    self._address,
                    str(error),
                )
            self._is_up, self._has_logged_loss = False, True

    def _note_refusal(self, kind: str, text: str) -> None:
        with self._logging:
            now = time.monotonic()
            if now - self._refusals_logged.get(kind, -math.inf) > LOG_PERIOD:
                self._refusals_logged[kind] = now
                self._logger.warning("rdma-kv: %s: %r", self._address, text)


def _seconds(settings: dict[str, Any], name: str, default: float, most: float = 1e9) -> float:
    value = settings.get(name)
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= most:
        raise InvalidError(f"{name} must be from 0 to {most:.0f} seconds, not {value!r}")
    return value
