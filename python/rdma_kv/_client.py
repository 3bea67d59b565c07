"""The blocking client."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, overload

from rdma_kv._common import (
    Argument,
    BaseClient,
    BaseRegistration,
    Key,
    Memory,
    checked,
    set_command,
)
from rdma_kv._native import Channel, Commands, Node
from rdma_kv.errors import Error

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rdma_kv._tls import TlsOptions


class Registration(BaseRegistration):
    """Memory that is open to a client's server, until this or the client is closed.

    The buffer cannot be freed or resized meanwhile. `registration[start:stop]` is a part of it.
    """

    def close(self) -> None:
        """Ends the server's access, after any calls that are using the memory."""
        self._loan.close().wait()

    def __enter__(self) -> Registration:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Client(BaseClient):
    """A client that any number of threads can share. It releases the GIL while it waits.

    The URL is `rdma://HOST[:PORT][/DB]`, `shm://PATH`, `tcp://HOST[:PORT][/DB]` or `unix://PATH`.
    A call fails once nothing has come for `timeout` seconds, and connecting may take
    `connect_timeout`. No command is ever sent twice. After a failure, the next call connects again.

    `valkeys://HOST[:PORT][/DB]` and `rediss://` use TLS, and verify the server. They take
    redis-py's `ssl_*` settings for files and checks, and `sni`, as keywords or in the URL's query.

    Given one node of a cluster, it sends each command and each key of a batch to the right node.
    It follows redirects, and waits up to `connect_timeout` for a failover.
    """

    def __init__(
        self,
        url: str,
        *,
        timeout: float | None = 30.0,
        connect_timeout: float = 10.0,
        **tls: Unpack[TlsOptions],
    ) -> None:
        super().__init__(url, timeout, connect_timeout, tls)
        self._commands = Commands(self._target)
        self._connecting = threading.Lock()

    def execute(self, *words: Argument) -> Any:
        """Runs any command that leaves the state of its connection alone, and returns its reply."""
        return self._commands.execute(*words)

    @property
    def is_cluster(self) -> bool:
        """Whether the URL has led to a cluster."""
        return self._commands.is_cluster

    def primaries(self) -> list[Node]:
        """The cluster's primaries as of now, or the one server, and how each has been reached.

        Once there are connections for batches, it tells of those.
        """
        return self._bulk.primaries().wait() if self._bulk else self._commands.primaries()

    def execute_on(self, node: Node, *words: Argument) -> Any:
        """As `execute`, on that node and no other."""
        return self._commands.execute_on(node, *words)

    def pipeline(
        self,
        commands: Iterable[Iterable[Argument]],
        *,
        transaction: bool = False,
        raise_on_error: bool = True,
    ) -> list[Any]:
        """Runs commands in one round trip, atomically if it is a `transaction`.

        All of them run, even if one fails. Without `raise_on_error`, its reply is its exception.
        """
        return checked(self._commands.pipeline(commands, transaction), raise_on_error)

    def ping(self) -> bool:
        """Checks that the server answers."""
        return bool(self._commands.execute("PING") == "PONG")

    def get(self, key: Key) -> bytes | None:
        """The value of a key, if it has one."""
        value: bytes | None = self._commands.execute("GET", key)
        return value

    def set(
        self, key: Key, value: Argument, *, ttl: float | None = None, only_if_new: bool = False
    ) -> bool:
        """Sets a key, which expires after `ttl` seconds. Returns whether it did so."""
        return self._commands.execute(*set_command(key, value, ttl, only_if_new)) is not None

    def delete(self, *keys: Key) -> int:
        """Deletes keys, and returns how many existed."""
        return int(self._commands.execute("DEL", *keys)) if keys else 0

    def exists_each(self, keys: Iterable[Key], *, lease: float | None = None) -> list[bool]:
        """Tells for each key whether it exists.

        The server keeps those that do from eviction for `lease` seconds, which may be up to 30.
        """
        return self._commands.exists(keys, lease)

    def register(self, buffer: Memory) -> Registration:
        """Opens a buffer or a CPU tensor to the server, so that values need no copy on their way.

        It warns with `CopyWarning` if the server cannot reach it over RDMA or shared memory.
        """
        loan = self._channel().register(buffer).wait()
        self._warn_of_copies(loan)
        return Registration(loan)

    def register_dma_buf(self, fd: int, length: int, *, offset: int = 0) -> Registration:
        """Opens a part of a dma-buf to the server, over RDMA. This has not been run on a GPU."""
        return Registration(self._channel().register_dma_buf(fd, offset, length).wait())

    @overload
    def get_into(
        self, keys: Iterable[Key], buffers: Iterable[Memory], *, raise_on_error: Literal[True] = ...
    ) -> list[int | None]: ...

    @overload
    def get_into(
        self, keys: Iterable[Key], buffers: Iterable[Memory], *, raise_on_error: bool
    ) -> list[int | Error | None]: ...

    def get_into(
        self, keys: Iterable[Key], buffers: Iterable[Memory], *, raise_on_error: bool = True
    ) -> list[Any]:
        """Writes each key's value to its buffer, or across its list of buffers.

        A key's result is the length of its value, or `None` if it is missing. Without
        `raise_on_error`, it may be an exception too. Whether this returns or raises, nothing
        touches the buffers afterwards.
        """
        return checked(self._channel().get_into(keys, buffers).wait(), raise_on_error)

    @overload
    def set_from(
        self,
        keys: Iterable[Key],
        buffers: Iterable[Memory],
        *,
        ttl: float | None = ...,
        only_if_new: bool = ...,
        raise_on_error: Literal[True] = ...,
    ) -> list[bool]: ...

    @overload
    def set_from(
        self,
        keys: Iterable[Key],
        buffers: Iterable[Memory],
        *,
        ttl: float | None = ...,
        only_if_new: bool = ...,
        raise_on_error: bool,
    ) -> list[bool | Error]: ...

    def set_from(
        self,
        keys: Iterable[Key],
        buffers: Iterable[Memory],
        *,
        ttl: float | None = None,
        only_if_new: bool = False,
        raise_on_error: bool = True,
    ) -> list[Any]:
        """Sets each key to the bytes of its buffer, or of its list of buffers.

        A key's result is whether it was set. Otherwise this is as `get_into`.
        """
        pending = self._channel().set_from(keys, buffers, ttl, only_if_new)
        return checked(pending.wait(), raise_on_error)

    def close(self) -> None:
        """Disconnects, and closes its registrations."""
        self._is_closed = True
        self._commands.close()
        if self._bulk is not None:
            self._bulk.close().wait()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _channel(self) -> Channel:
        if self._bulk is None:
            # In a forked child this fails, where the lock might never be released.
            self._commands.pipeline([], False)
            with self._connecting:
                if self._bulk is None:
                    self._bulk = Channel.connect(self._bulk_target).wait()
        self._check_open()
        return self._bulk
