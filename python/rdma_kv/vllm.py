"""A secondary tier for vLLM's `TieringOffloadingSpec`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from vllm.logger import init_logger
from vllm.v1.kv_offload.async_lookup import AsyncLookupManager
from vllm.v1.kv_offload.base import Locality, LookupResult, Medium
from vllm.v1.kv_offload.file_mapper import FileMapper
from vllm.v1.kv_offload.tiering.base import JobResult, SecondaryTierManager

from rdma_kv._tier import Tier

__all__ = ["SecondaryTier"]

# Only loggers under its own name have vLLM's handler.
logger = init_logger("vllm.rdma_kv")

WORKERS = 4

# vLLM's own type, which is not installed to check.
Job = Any


class SecondaryTier(SecondaryTierManager):
    """Keeps each chunk under one key. Its entry in `secondary_tiers` has at least `url`."""

    medium = Medium.STORAGE

    def __init__(
        self,
        offloading_spec: Any,
        primary_kv_view: memoryview,
        tier_type: str,
        backpressure_detector: Any = None,
        access_mode: Any = "readwrite",
        locality: str | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(
            offloading_spec, primary_kv_view, tier_type, backpressure_detector, access_mode
        )
        self.locality = None if locality is None else Locality(locality)
        # vLLM's name for all that decides what a chunk's bytes mean.
        mapper = FileMapper.from_offloading_spec(
            "vllm", offloading_spec, offloading_spec.blocks_per_chunk, parallel_agnostic=True
        )
        self._start = f"{mapper.base_path}:{mapper.rank}:{self.block_size_bytes}:"
        self._tier = Tier(settings, logger)
        self._memory = primary_kv_view.cast("B")
        self._tier.add_pool(self._memory)
        self._lookups = _Lookups(self)
        self._loads = ThreadPoolExecutor(WORKERS, "rdma-kv-load")
        self._stores = ThreadPoolExecutor(WORKERS, "rdma-kv-store")
        self._jobs: dict[Future[tuple[list[bool], float]], Job] = {}

    def status(self) -> dict[str, Any]:
        """Whether it is connected, over what, and how many bytes went directly or were copied."""
        return self._tier.status()

    def lookup(self, key: bytes, req_context: Any) -> Any:
        found = self._lookups.lookup(key, req_context)
        if found is None:
            return LookupResult.RETRY
        return LookupResult.HIT if found else LookupResult.MISS

    def submit_store(self, job_metadata: Job) -> None:
        self._jobs[self._stores.submit(self._move, job_metadata, is_load=False)] = job_metadata

    def submit_load(self, job_metadata: Job) -> None:
        self._jobs[self._loads.submit(self._move, job_metadata, is_load=True)] = job_metadata

    def get_finished_jobs(self) -> list[Any]:
        ended = [future for future in self._jobs if future.done()]
        return [self._conclude(self._jobs.pop(future), *future.result()) for future in ended]

    def has_pending_work(self) -> bool:
        return bool(self._jobs)

    def drain_jobs(self) -> None:
        wait(self._jobs)

    def on_schedule_end(self, context: Any) -> None:
        self._lookups.flush()

    def on_request_finished(self, req_context: Any) -> None:
        self._lookups.cleanup(req_context.req_id)

    def shutdown(self) -> None:
        self._lookups.shutdown()
        self._loads.shutdown()
        self._stores.shutdown()
        self._tier.close()
        # vLLM cannot unmap its pool while a view of it exists.
        self._memory.release()

    def _names(self, keys: Sequence[bytes]) -> list[str]:
        return [self._start + key.hex() for key in keys]

    def _move(self, job: Job, is_load: bool) -> tuple[list[bool], float]:
        started, size, names = time.monotonic(), self.block_size_bytes, self._names(job.keys)
        chunks = [self._memory[int(it) * size : (int(it) + 1) * size] for it in job.chunk_ids]
        if is_load:
            results = self._tier.load_whole(names, chunks, [size] * len(chunks))
        else:
            results = self._tier.store(names, chunks, only_if_new=True)
        return results, time.monotonic() - started

    def _conclude(self, job: Job, results: list[bool], seconds: float) -> Any:
        moved = [key for key, is_moved in zip(job.keys, results, strict=True) if is_moved]
        if job.is_promotion:
            # Or the scheduler would ask for them again and again.
            self._lookups.mark_miss(set(job.keys) - set(moved))
        else:
            self._lookups.mark_present(moved)
        is_partial = job.is_promotion and 0 < len(moved) < len(results)
        return JobResult(
            job_id=job.job_id,
            success=all(results),
            successful_keys=moved if is_partial else None,
            transfer_time=seconds,
            transfer_bytes=len(moved) * self.block_size_bytes,
        )


class _Lookups(AsyncLookupManager):
    """Asks for all the keys of a scheduler's step at once, on a thread of its own."""

    def __init__(self, owner: SecondaryTier) -> None:
        super().__init__(owner.tier_type)
        self._owner = owner

    def batch_lookup(self, keys: list[bytes], req_context: Any) -> list[bool]:
        return self._owner._tier.exists(self._owner._names(keys))
