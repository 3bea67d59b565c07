import pytest
import torch
from harness import config
from sglang.srt.mem_cache.hicache_storage import (
    HiCacheStorageConfig,
    PoolHitPolicy,
    PoolName,
    PoolTransfer,
)
from sglang.srt.mem_cache.memory_pool import MHATokenToKVPool
from sglang.srt.mem_cache.pool_host.mha import MHATokenToKVPoolHost
from sglang.srt.mem_cache.storage import StorageBackendFactory

PAGE = 16
KEYS = [f"hash{n}" for n in range(6)]


def host_pool(layout="page_first"):
    device = MHATokenToKVPool(
        256, PAGE, torch.bfloat16, 2, 64, 3, "cpu", False, enable_alt_stream=False
    )
    pool = MHATokenToKVPoolHost(
        device._mha_buffer_info(), 2, 0, PAGE, layout, False,
        device_capacity_tokens=256, start_layer=0, end_layer=3,
    )  # fmt: skip
    pool.kv_buffer.normal_()
    return pool


def attach(url, pool, rank=0):
    extra = config("sglang", url)
    storage = HiCacheStorageConfig(rank, 2, 0, 1, 0, 1, False, False, True, "m", extra_config=extra)
    backend = StorageBackendFactory.create_backend("dynamic", storage, pool)
    backend.register_mem_pool_host(pool)
    return backend


def indices(*pages):
    return torch.cat([torch.arange(page * PAGE, (page + 1) * PAGE) for page in pages])


def same(pool, first, second):
    return torch.equal(pool.get_data_page(first * PAGE), pool.get_data_page(second * PAGE))


@pytest.mark.parametrize("layout", ["page_first", "page_first_direct", "layer_first"])
def test_each_page_is_one_key_whatever_its_ranges(server, url, transport, layout, complaints):
    pool = host_pool(layout)
    backend = attach(url, pool)
    assert backend.batch_set_v1(KEYS[:3], indices(5, 0, 2)) == [True] * 3
    assert (server.ask("DBSIZE"), backend.batch_exists(KEYS)) == (":3\n", 3)
    assert backend.batch_get_v1(KEYS[:4], indices(9, 20, 8, 7)) == [True] * 3 + [False]
    assert [same(pool, *it) for it in [(5, 9), (0, 20), (2, 8), (2, 7)]] == [True] * 3 + [False]
    way = "direct_bytes" if transport == "shm" else "copied_bytes"
    assert (backend.status()[way], complaints) == (6 * pool.get_data_page(0).nbytes, [])

    # Another rank or another layout has other bytes for the same tokens.
    others = [attach(url, pool, rank=1), attach(url, host_pool("page_head"))]
    assert [other.batch_exists(KEYS) for other in others] == [0, 0]
    server.ask("SET unrelated 1")
    backend.clear()
    assert server.ask("DBSIZE") == ":1\n"
    backend.close()


def test_the_calls_that_copy_work_too(url):
    pool = host_pool()
    backend = attach(url, pool)
    assert backend.batch_set(KEYS[:2], [pool.get_data_page(0), pool.get_data_page(PAGE)])
    pages = backend.batch_get(KEYS[1:3], [pool.get_dummy_flat_data_page() for _ in range(2)])
    assert (torch.equal(pages[0], pool.get_data_page(PAGE)), pages[1]) == (True, None)
    assert backend.set("one", pool.get_data_page(0))
    assert torch.equal(backend.get("one"), pool.get_data_page(0))
    assert (backend.exists("one"), backend.exists("none"), backend.get("none")) == (
        True,
        False,
        None,
    )


def test_a_hit_needs_the_pages_of_every_pool_by_its_policy(url):
    pool, window = host_pool(), host_pool()
    backend = attach(url, pool)
    backend.register_mem_host_pool_v2(window, PoolName.SWA)
    backend.batch_set_v1(KEYS[:5], indices(0, 1, 2, 3, 4))
    stored = PoolTransfer(PoolName.SWA, indices(0, 2, 3), keys=[KEYS[0], *KEYS[2:4]])
    assert backend.batch_set_v2([stored]) == {PoolName.SWA: [True] * 3}

    def hit(policy):
        transfer = PoolTransfer(PoolName.SWA, keys=["", ""], hit_policy=policy)
        result = backend.batch_exists_v2(KEYS, [transfer])
        return result.kv_hit_pages, result.restorable_prefix_pages

    assert hit(PoolHitPolicy.ALL_PAGES) == (1, [1])
    assert hit(PoolHitPolicy.TRAILING_PAGES) == (4, [1, 4])
    assert hit(PoolHitPolicy.BLOCK_GROUPS) == (5, [1, 2, 3, 4, 5])
    wanted = PoolTransfer(PoolName.SWA, indices(8, 9), keys=KEYS[1:3])
    assert backend.batch_get_v2([wanted]) == {PoolName.SWA: [False, True]}
    assert same(window, 2, 9)


def test_a_killed_server_gives_misses_and_then_hits(server, url, kill_in_next_load, complaints):
    pool = host_pool()
    backend = attach(url, pool)
    backend.batch_set_v1(KEYS[:2], indices(0, 1))
    kill_in_next_load()
    assert backend.batch_get_v1(KEYS[:2], indices(2, 3)) == [False] * 2
    assert (backend.batch_exists(KEYS), len(complaints)) == (0, 1)
    server.start()
    assert backend.batch_set_v1(KEYS[:2], indices(0, 1)) == [True] * 2
    assert backend.batch_get_v1(KEYS[:2], indices(2, 3)) == [True] * 2
    assert [same(pool, 0, 2), same(pool, 1, 3)] == [True, True]
