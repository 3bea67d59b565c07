"""The L2 adapter of LMCache's multiprocess mode."""

from __future__ import annotations

import ctypes
import itertools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from lmcache.logging import init_logger
from lmcache.v1.distributed.api import MemoryResidency, MemorySegment, MemoryTags
from lmcache.v1.distributed.l2_adapters.native_connector_l2_adapter import NativeConnectorL2Adapter

from rdma_kv._tier import Tier

logger = init_logger("rdma_kv.lmcache")

# The batches of one kind that are under way at once. Each is spread over all connections already.
WORKERS = 4

Completion = tuple[int, bool, str, list[bool]]


class L2Adapter(NativeConnectorL2Adapter):
    """Keeps each of LMCache's objects under one key. `adapter_params` has at least `url`."""

    def __init__(self, adapter_params: dict[str, Any], l1_memory_desc: Any = None) -> None:
        self._tier = Tier(adapter_params, logger)
        if l1_memory_desc is None:
            logger.warning("rdma-kv: LMCache has not named its pool, so values will be copied")
        else:
            pool = ctypes.c_ubyte * l1_memory_desc.size
            self._tier.add_pool(pool.from_address(l1_memory_desc.ptr))
        tags = MemoryTags(MemorySegment.STORAGE, MemoryResidency.REMOTE)
        super().__init__(_Batches(self._tier), tags, type_name="rdma-kv")

    def report_status(self) -> dict[str, Any]:
        return {**super().report_status(), **self._tier.status()}


class _Batches:
    """The client that LMCache's adapter drives. It tells of each batch's end through an eventfd."""

    def __init__(self, tier: Tier) -> None:
        self._tier = tier
        self._ids = itertools.count()
        self._completions: deque[Completion] = deque()
        self._event = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        # A backlog of stores must not hold up the lookups and loads that a request waits for.
        self._lookups, self._loads, self._stores = (
            ThreadPoolExecutor(WORKERS, f"rdma-kv-{kind}") for kind in ("lookup", "load", "store")
        )

    def event_fd(self) -> int:
        return self._event

    def submit_batch_exists(self, keys: list[str]) -> int:
        return self._submit(self._lookups, keys, lambda: self._tier.exists(keys))

    def submit_batch_get(self, keys: list[str], views: list[memoryview]) -> int:
        sizes = [view.nbytes for view in views]
        return self._submit(self._loads, keys, lambda: self._tier.load_whole(keys, views, sizes))

    def submit_batch_set(self, keys: list[str], views: list[memoryview]) -> int:
        # A key does not say what size its value has, so a store must be able to put that right.
        return self._submit(
            self._stores, keys, lambda: self._tier.store(keys, views, only_if_new=False)
        )

    def submit_batch_delete(self, keys: list[str]) -> int:
        return self._submit(self._stores, keys, lambda: self._tier.delete(keys))

    def drain_completions(self) -> list[Completion]:
        os.eventfd_read(self._event)
        return [self._completions.popleft() for _ in range(len(self._completions))]

    def close(self) -> None:
        for workers in (self._lookups, self._loads, self._stores):
            workers.shutdown(cancel_futures=True)
        self._tier.close()
        if self._event >= 0:
            os.close(self._event)
            self._event = -1

    def _submit(
        self, workers: ThreadPoolExecutor, keys: list[str], batch: Callable[[], list[bool]]
    ) -> int:
        number = next(self._ids)

        def run() -> None:
            try:
                results = batch()
            except Exception:
                # LMCache waits for every batch, whatever has become of it.
                logger.exception("rdma-kv: a batch has failed")
                results = [False] * len(keys)
            is_ok = workers is not self._stores or all(results)
            self._completions.append((number, is_ok, "", results))
            os.eventfd_write(self._event, 1)

        workers.submit(run)
        return number
