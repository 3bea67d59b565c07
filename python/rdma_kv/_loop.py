"""Awaiting native calls in asyncio."""

import asyncio
import contextlib
import itertools
import os
import weakref
from typing import TypeVar

from rdma_kv._native import Bell, Pending
from rdma_kv.errors import Error

T = TypeVar("T")


class _Watcher:
    """Wakes the tasks of one event loop whose calls have made progress."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._bell = Bell()
        self._tokens = itertools.count()
        self._waiting: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self._bell.fileno(), self._wake)

    def _wake(self) -> None:
        for token in self._bell.take():
            future = self._waiting.get(token)
            if future is not None and not future.done():
                future.set_result(None)

    async def end_of(self, pending: "Pending[T]") -> None:
        token = next(self._tokens)
        try:
            while not pending.poll(self._bell, token):
                self._waiting[token] = asyncio.get_running_loop().create_future()
                await self._waiting[token]
        finally:
            self._waiting.pop(token, None)


_watchers: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, _Watcher]
_watchers = weakref.WeakKeyDictionary()
os.register_at_fork(after_in_child=_watchers.clear)


async def result(pending: "Pending[T]") -> T:
    """The result of a call. If its task is cancelled, this first waits until its memory is free."""
    loop = asyncio.get_running_loop()
    watcher = _watchers.get(loop) or _watchers.setdefault(loop, _Watcher(loop))
    cancellation = None
    while True:
        try:
            await watcher.end_of(pending)
            break
        except asyncio.CancelledError as error:
            cancellation = error
            pending.cancel()
    if cancellation is None:
        return pending.result()
    with contextlib.suppress(Error):
        pending.result()
    raise cancellation
