"""A storage back end for SGLang's HiCache."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from sglang.srt.mem_cache.hicache_storage import (
    HiCacheStorage,
    PoolHitPolicy,
    PoolName,
    PoolTransferResult,
)

from rdma_kv._tensors import as_array
from rdma_kv._tier import SETTINGS, Tier
from rdma_kv.errors import InvalidError

__all__ = ["Backend"]

# SGLang's own types and PyTorch's, which are not installed to check.
HostPool = Any
Tensor = Any


class Backend(HiCacheStorage):
    """Keeps each page under one key. The extra config has at least `url`."""

    def __init__(self, storage_config: Any, _kwargs: object = None) -> None:
        # The rest of it is SGLang's own.
        extra = storage_config.extra_config or {}
        self._tier = Tier({name: extra[name] for name in SETTINGS if name in extra})
        self._config = storage_config
        self._pools: dict[str, HostPool] = {}
        self._starts: dict[str, str] = {}
        # The registered memory, by its address.
        self._memory: dict[int, memoryview] = {}

    def status(self) -> dict[str, Any]:
        """Whether it is connected, over what, and how many bytes went directly or were copied."""
        return self._tier.status()

    def register_mem_pool_host(self, mem_pool_host: HostPool) -> None:
        super().register_mem_pool_host(mem_pool_host)
        self._add_pool(mem_pool_host, PoolName.KV)

    def register_mem_host_pool_v2(self, host_pool: HostPool, host_pool_name: str) -> None:
        super().register_mem_host_pool_v2(host_pool, host_pool_name)
        if host_pool_name != PoolName.KV or PoolName.KV not in self._pools:
            self._add_pool(host_pool, host_pool_name)

    def exists(self, key: str) -> bool:
        return self.batch_exists([key]) == 1

    def batch_exists(self, keys: Sequence[str], extra_info: object = None) -> int:
        return _leading(self._tier.exists(self._names(keys)))

    def batch_exists_v2(
        self, keys: Sequence[str], pool_transfers: Any = None, extra_info: object = None
    ) -> Any:
        # A pool of block groups never limits a hit, and none of its pages are reported.
        others = [it for it in pool_transfers or [] if it.hit_policy != PoolHitPolicy.BLOCK_GROUPS]
        pools = [PoolName.KV, *(it.name for it in others)]
        found = self._tier.exists([name for pool in pools for name in self._names(keys, pool)])
        pages = _leading(found[: len(keys)])
        hits, usable = {PoolName.KV: pages}, set(range(1, pages + 1))
        for index, transfer in enumerate(others, start=1):
            has = found[index * len(keys) :][:pages]
            is_trailing = transfer.hit_policy == PoolHitPolicy.TRAILING_PAGES
            window = max(1, len(transfer.keys or [])) if is_trailing else pages
            lengths = {end for end in range(1, pages + 1) if all(has[max(0, end - window) : end])}
            hits[transfer.name] = max(lengths, default=0)
            usable &= lengths
        hits = {name: count for name, count in hits.items() if count}
        return PoolTransferResult(max(usable, default=0), hits, sorted(usable))

    def batch_get_v1(
        self, keys: Sequence[str], host_indices: Tensor, extra_info: object = None
    ) -> list[bool]:
        return self._load(self._names(keys), self._pages(PoolName.KV, len(keys), host_indices))

    def batch_set_v1(
        self, keys: Sequence[str], host_indices: Tensor, extra_info: object = None
    ) -> list[bool]:
        return self._store(self._names(keys), self._pages(PoolName.KV, len(keys), host_indices))

    def batch_get_v2(self, transfers: Any, extra_info: object = None) -> dict[str, list[bool]]:
        return _by_pool(transfers, self._load(*self._batch(transfers)))

    def batch_set_v2(self, transfers: Any, extra_info: object = None) -> dict[str, list[bool]]:
        return _by_pool(transfers, self._store(*self._batch(transfers)))

    def get(self, key: str, target_location: Tensor = None, target_sizes: object = None) -> Tensor:
        return self.batch_get([key], None if target_location is None else [target_location])[0]

    def batch_get(
        self, keys: Sequence[str], target_locations: Any = None, target_sizes: object = None
    ) -> list[Tensor]:
        targets = target_locations or [self.mem_pool_host.get_dummy_flat_data_page() for _ in keys]
        found = self._load(self._names(keys), [[_bytes_of(target)] for target in targets])
        return [target if hit else None for target, hit in zip(targets, found, strict=True)]

    def set(
        self,
        key: str,
        value: Tensor = None,
        target_location: Tensor = None,
        target_sizes: Any = None,
    ) -> bool:
        return self.batch_set([key], [target_location if value is None else value])

    def batch_set(
        self,
        keys: Sequence[str],
        values: Any = None,
        target_locations: Any = None,
        target_sizes: object = None,
    ) -> bool:
        pages = [[_bytes_of(it.contiguous())] for it in values or target_locations or []]
        return all(self._store(self._names(keys), pages))

    def clear(self) -> None:
        for keys in self._tier.scan(self._model()):
            self._tier.delete(keys)

    def close(self) -> None:
        self._tier.close()
        self._memory.clear()

    def _add_pool(self, pool: HostPool, name: str) -> None:
        self._pools[name], self._starts[name] = pool, self._start(name, pool)
        for tensor in _tensors([getattr(pool, "kv_buffer", None), _hybrid_buffers(pool)]):
            # K and V may be two views of one allocation, and need not be contiguous.
            storage = tensor.untyped_storage()
            if storage.data_ptr() not in self._memory and storage.nbytes() > 0:
                memory = _bytes_of(tensor.new_empty(0).set_(storage))
                self._memory[storage.data_ptr()] = memory
                self._tier.add_pool(memory)

    def _model(self) -> str:
        return f"sglang:{self._config.model_name}:"

    def _start(self, name: str, pool: HostPool) -> str:
        """Holds all that decides what a page's bytes mean, besides the hash of its tokens."""
        config = self._config
        # All ranks have the same KV of an MLA model, and only the first stores it.
        is_replicated = config.is_mla_model and name != PoolName.MAMBA
        ranks = [
            "tp" if is_replicated else f"tp{config.tp_rank}/{config.tp_size}",
            f"pp{config.pp_rank}/{config.pp_size}",
            f"cp{config.attn_cp_rank}/{config.attn_cp_size}",
            f"dcp{config.dcp_rank}/{config.dcp_size}",
        ]
        traits = [
            getattr(pool, it, "") for it in ("layout", "dtype", "page_size", "size_per_token")
        ]
        traits.append(getattr(getattr(pool, "device_pool", None), "dtype", ""))
        # The two interfaces order the bytes of a page differently in some layouts.
        traits.append("v1" if (config.extra_config or {}).get("interface_v1") else "flat")
        return f"{self._model()}{name}:{':'.join(map(str, ranks + traits))}:"

    def _names(self, keys: Sequence[str], pool: str = PoolName.KV) -> list[str]:
        start = self._starts.get(pool) or self._start(pool, None)
        return [start + key for key in keys]

    def _pages(self, name: str, count: int, indices: Tensor) -> list[list[memoryview]]:
        """The ranges of each page: one, a K and a V, or those for each layer."""
        pool = self._pools[name]
        size = getattr(pool, "page_size", 1) or 1
        if len(indices) != count * size:
            raise InvalidError(f"{count} pages of {size} tokens do not take {len(indices)} indices")
        pages = []
        for start in range(0, len(indices), size):
            # A pool that only stands for others has no bytes.
            addresses, lengths = pool.get_page_buffer_meta(indices[start : start + size]) or (
                [],
                [],
            )
            pages.append([self._view(*pair) for pair in zip(addresses, lengths, strict=True)])
        return pages

    def _view(self, address: int, length: int) -> memoryview:
        for start, memory in self._memory.items():
            if start <= address and address + length <= start + len(memory):
                return memory[address - start : address - start + length]
        raise InvalidError("a page is not within the host pool's buffers")

    def _batch(self, transfers: Any) -> tuple[list[str], list[list[memoryview]]]:
        names, pages = [], []
        for transfer in transfers:
            if transfer.keys:
                names += self._names(transfer.keys, transfer.name)
                pages += self._pages(transfer.name, len(transfer.keys), transfer.host_indices)
        return names, pages

    def _load(self, names: list[str], pages: list[list[memoryview]]) -> list[bool]:
        return self._tier.load_whole(names, pages, [sum(map(len, page)) for page in pages])

    def _store(self, names: list[str], pages: list[list[memoryview]]) -> list[bool]:
        return self._tier.store(names, pages, only_if_new=True)


def _leading(found: Sequence[bool]) -> int:
    return sum(takewhile(bool, found))


def _bytes_of(tensor: Tensor) -> memoryview:
    return memoryview(as_array(tensor))


def _hybrid_buffers(pool: HostPool) -> Any:
    return pool.get_hybrid_pool_buffer() if hasattr(pool, "get_hybrid_pool_buffer") else None


def _tensors(nested: Any) -> list[Tensor]:
    if isinstance(nested, list | tuple):
        return [tensor for item in nested for tensor in _tensors(item)]
    return [] if nested is None else [nested]


def _by_pool(transfers: Any, results: list[bool]) -> dict[str, list[bool]]:
    rest = iter(results)
    return {it.name: [next(rest) for _ in it.keys or []] for it in transfers}
