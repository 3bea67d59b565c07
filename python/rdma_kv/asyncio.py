"""The client for asyncio. Its methods are those of `rdma_kv.Client`, which describes them."""

from __future__ import annotations

import asyncio
from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING, Any

from rdma_kv._common import (
    Argument,
    BaseClient,
    BaseRegistration,
    Key,
    Memory,
    checked,
    set_command,
)
from rdma_kv._loop import result
from rdma_kv._native import Channel, Node, Target

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rdma_kv._tls import TlsOptions

__all__ = ["Client", "Registration"]


class Registration(BaseRegistration):
    """As `rdma_kv.Registration`."""

    async def close(self) -> None:
        """Ends the server's access, after any calls that are using the memory."""
        await result(self._loan.close())

    async def __aenter__(self) -> Registration:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Client(BaseClient):
    """A client that the tasks of one event loop share.

    It connects at its first call, or when it is awaited or entered. Commands share one connection,
    so a blocking command holds up those behind it. When `get_into` or `set_from` is cancelled, the
    `CancelledError` comes only once nothing touches its buffers any more.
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
        self._commands: Channel | None = None
        self._connecting = asyncio.Lock()

    async def execute(self, *words: Argument) -> Any:
        """Runs any command that leaves the state of its connection alone, and returns its reply."""
        return await result((await self._for_commands()).execute(*words))

    @property
    def is_cluster(self) -> bool:
        """Whether the URL has led to a cluster. That is known once it has connected."""
        return any(it.is_cluster for it in (self._commands, self._bulk) if it is not None)

    async def primaries(self) -> list[Node]:
        """The cluster's primaries as of now, or the one server, and how each has been reached."""
        return await result((self._bulk or await self._for_commands()).primaries())

    async def execute_on(self, node: Node, *words: Argument) -> Any:
        """As `execute`, on that node and no other."""
        return await result((await self._for_commands()).execute_on(node, *words))

    async def pipeline(
        self,
        commands: Iterable[Iterable[Argument]],
        *,
        transaction: bool = False,
        raise_on_error: bool = True,
    ) -> list[Any]:
        """Runs commands in one round trip, atomically if it is a `transaction`."""
        pending = (await self._for_commands()).pipeline(commands, transaction)
        return checked(await result(pending), raise_on_error)

    async def ping(self) -> bool:
        """Checks that the server answers."""
        return bool(await self.execute("PING") == "PONG")

    async def get(self, key: Key) -> bytes | None:
        """The value of a key, if it has one."""
        value: bytes | None = await self.execute("GET", key)
        return value

    async def set(
        self, key: Key, value: Argument, *, ttl: float | None = None, only_if_new: bool = False
    ) -> bool:
        """Sets a key, which expires after `ttl` seconds. Returns whether it did so."""
        return await self.execute(*set_command(key, value, ttl, only_if_new)) is not None

    async def delete(self, *keys: Key) -> int:
        """Deletes keys, and returns how many existed."""
        return int(await self.execute("DEL", *keys)) if keys else 0

    async def exists_each(self, keys: Iterable[Key], *, lease: float | None = None) -> list[bool]:
        """Tells for each key whether it exists, and leases those that do."""
        return await result((await self._for_commands()).exists(keys, lease))

    async def register(self, buffer: Memory) -> Registration:
        """Opens a buffer or a CPU tensor to the server, so that values need no copy."""
        loan = await result((await self._for_batches()).register(buffer))
        self._warn_of_copies(loan)
        return Registration(loan)

    async def register_dma_buf(self, fd: int, length: int, *, offset: int = 0) -> Registration:
        """Opens a part of a dma-buf to the server, over RDMA. This has not been run on a GPU."""
        pending = (await self._for_batches()).register_dma_buf(fd, offset, length)
        return Registration(await result(pending))

    async def get_into(
        self, keys: Iterable[Key], buffers: Iterable[Memory], *, raise_on_error: bool = True
    ) -> list[Any]:
        """Writes each key's value to its buffer, and returns the length of each, or `None`."""
        pending = (await self._for_batches()).get_into(keys, buffers)
        return checked(await result(pending), raise_on_error)

    async def set_from(
        self,
        keys: Iterable[Key],
        buffers: Iterable[Memory],
        *,
        ttl: float | None = None,
        only_if_new: bool = False,
        raise_on_error: bool = True,
    ) -> list[Any]:
        """Sets each key to the bytes of its buffer, and returns for each whether it did so."""
        pending = (await self._for_batches()).set_from(keys, buffers, ttl, only_if_new)
        return checked(await result(pending), raise_on_error)

    async def close(self) -> None:
        """Disconnects, and closes its registrations."""
        self._is_closed = True
        for pending in [it.close() for it in (self._commands, self._bulk) if it is not None]:
            await result(pending)

    def __await__(self) -> Generator[Any, None, Client]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Client:
        await self._for_commands()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _for_commands(self) -> Channel:
        if self._commands is None:
            async with self._connecting:
                self._commands = self._commands or await self._connect(self._target)
        return self._commands

    async def _for_batches(self) -> Channel:
        if self._bulk is None:
            async with self._connecting:
                self._bulk = self._bulk or await self._connect(self._bulk_target)
        return self._bulk

    async def _connect(self, target: Target) -> Channel:
        self._check_open()
        channel = await result(Channel.connect(target))
        self._check_open()
        return channel
