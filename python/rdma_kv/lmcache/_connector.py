"""The remote connector of LMCache's in-process mode."""

from __future__ import annotations

import asyncio
import builtins
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import takewhile
from typing import Any, TypeVar

from lmcache.inprocess.v1.storage_backend.connector.base_connector import RemoteConnector
from lmcache.logging import init_logger

from rdma_kv._tier import Tier
from rdma_kv.errors import InvalidError

T = TypeVar("T")

logger = init_logger("rdma_kv.lmcache")

WORKERS = 4

# LMCache's own types, which it is not installed to check.
CacheKey = Any
Chunk = Any


class Connector(RemoteConnector):
    """Keeps each chunk under one key, with no metadata: its shape follows from its length.

    Its settings are `remote_storage_plugin.NAME.url` and so on, in `extra_config`.
    """

    def __init__(
        self, loop: asyncio.AbstractEventLoop, local_cpu_backend: Any, config: Any
    ) -> None:
        if config.use_layerwise or config.remote_serde != "naive":
            raise InvalidError("rdma-kv needs remote_serde: naive, and use_layerwise: false")
        self._backend = local_cpu_backend
        self._tier = Tier(_settings(config.extra_config), logger)
        # A scheduler has neither, and only looks keys up.
        if (metadata := getattr(local_cpu_backend, "metadata", None)) is not None:
            super().__init__(config, metadata)
            self._add_pool(local_cpu_backend.memory_allocator)
        self._reads = ThreadPoolExecutor(WORKERS, "rdma-kv-read")
        self._writes = ThreadPoolExecutor(WORKERS, "rdma-kv-write")

    def status(self) -> dict[str, Any]:
        """Whether it is connected, over what, and how many bytes went directly or were copied."""
        return self._tier.status()

    async def exists(self, key: CacheKey) -> bool:
        return await self._read(self.exists_sync, key)

    def exists_sync(self, key: CacheKey) -> bool:
        return self.batched_contains([key]) == 1

    def batched_contains(self, keys: Sequence[CacheKey]) -> int:
        return sum(takewhile(bool, self._tier.exists(_names(keys))))

    async def batched_async_contains(
        self, lookup_id: str, keys: Sequence[CacheKey], pin: bool = False
    ) -> int:
        return await self._read(self.batched_contains, keys)

    async def get(self, key: CacheKey) -> Chunk | None:
        return (await self.batched_get([key]))[0]

    async def batched_get(self, keys: Sequence[CacheKey]) -> builtins.list[Chunk | None]:
        loading = self._reads.submit(self._load, keys)
        try:
            return await asyncio.wrap_future(loading)
        except asyncio.CancelledError:
            # The chunks go back to the pool only when the server has finished with them.
            loading.add_done_callback(_release_loaded)
            raise

    async def batched_get_non_blocking(
        self, lookup_id: str, keys: Sequence[CacheKey]
    ) -> builtins.list[Chunk]:
        chunks = await self.batched_get(keys)
        hits = [*takewhile(lambda chunk: chunk is not None, chunks)]
        _release(chunks[len(hits) :])
        return hits

    async def put(self, key: CacheKey, memory_obj: Chunk) -> None:
        await self.batched_put([key], [memory_obj])

    async def batched_put(self, keys: Sequence[CacheKey], memory_objs: Sequence[Chunk]) -> None:
        names, views = _names(keys), [chunk.byte_array for chunk in memory_objs]
        storing = self._writes.submit(self._tier.store, names, views, only_if_new=False)
        # If this is cancelled, LMCache lets go of the chunks while the server may be reading them.
        for chunk in memory_objs:
            chunk.ref_count_up()
        storing.add_done_callback(lambda _: _release(memory_objs))
        await asyncio.wrap_future(storing)

    def remove_sync(self, key: CacheKey) -> bool:
        return self._tier.delete(_names([key]))[0]

    async def list(self) -> builtins.list[str]:
        return await self._read(lambda: [key for keys in self._tier.scan() for key in keys])

    async def ping(self) -> int:
        return 0 if await self._read(self._tier.ping) else 1

    async def close(self) -> None:
        def finish() -> None:
            self._writes.shutdown()
            self._reads.shutdown()
            self._tier.close()

        await asyncio.to_thread(finish)

    def support_ping(self) -> bool:
        return True

    support_batched_get = support_batched_put = support_batched_contains = support_ping

    def _add_pool(self, allocator: Any) -> None:
        pool = getattr(getattr(allocator, "pin_allocator", allocator), "buffer", None)
        if pool is None:
            name = type(allocator).__name__
            logger.warning("rdma-kv: a %s shows no pool, so values will be copied", name)
        else:
            self._tier.add_pool(pool)

    async def _read(self, call: Callable[..., T], *args: Any) -> T:
        return await asyncio.wrap_future(self._reads.submit(call, *args))

    def _load(self, keys: Sequence[CacheKey]) -> builtins.list[Chunk | None]:
        form = (self.meta_shapes, self.meta_dtypes, self.meta_fmt)
        fresh = (self._backend.allocate(*form, busy_loop=False) for _ in keys)
        chunks = [*takewhile(lambda chunk: chunk is not None, fresh)]
        lengths = self._tier.load(_names(keys[: len(chunks)]), [it.byte_array for it in chunks])
        loaded = [self._shape(*pair) for pair in zip(chunks, lengths, strict=True)]
        return loaded + [None] * (len(keys) - len(chunks))

    def _shape(self, chunk: Chunk, length: int) -> Chunk | None:
        """Cuts a full chunk down to the tokens that its value had, or else frees it."""
        is_partial = length > 0 and length % self.single_token_size == 0
        if length == self.full_chunk_size_bytes or (is_partial and len(self.meta_shapes) == 1):
            return self.reshape_partial_chunk(chunk, length)
        if length >= 0:
            self._tier.note_wrong_size()
        chunk.ref_count_down()
        return None


def _settings(extra_config: dict[str, Any]) -> dict[str, Any]:
    """Those of the one plug-in that names this module. LMCache does not say which name that has."""
    starts = [
        key.removesuffix("module_path")
        for key, value in extra_config.items()
        if key.endswith(".module_path") and value == __package__
    ]
    if len(starts) != 1:
        raise InvalidError(f"one remote storage plug-in must name {__package__}, not {len(starts)}")
    return {
        name: value
        for key, value in extra_config.items()
        if (name := key.removeprefix(starts[0])) not in (key, "module_path", "class_name")
    }


def _names(keys: Sequence[CacheKey]) -> list[str]:
    return [key.to_string() for key in keys]


def _release(chunks: Iterable[Chunk | None]) -> None:
    for chunk in chunks:
        if chunk is not None:
            chunk.ref_count_down()


def _release_loaded(loading: Future[list[Chunk | None]]) -> None:
    if not loading.cancelled() and loading.exception() is None:
        _release(loading.result())
