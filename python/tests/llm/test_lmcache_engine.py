import asyncio
import time

import pytest
import torch
import yaml
from harness import snippets
from lmcache.inprocess.v1.cache_engine import LMCacheEngineBuilder
from lmcache.inprocess.v1.config import LMCacheEngineConfig
from lmcache.inprocess.v1.gpu_connector.mock_gpu_connector import MockGPUConnector
from lmcache.inprocess.v1.metadata import LMCacheMetadata

SHAPE = (4, 2, 256, 2, 64)
# Three whole chunks and a part of one.
TOKENS = torch.arange(3 * 256 + 100)
KV = torch.randn(2, 4, len(TOKENS), 128, generator=torch.Generator().manual_seed(1)).bfloat16()


class Cpu(MockGPUConnector):
    """Stands where the GPU would."""

    kv = KV

    def batched_from_gpu(self, memory_objs, starts, ends, **_):
        for chunk, start, end in zip(memory_objs, starts, ends, strict=True):
            chunk.tensor.copy_(self.kv[:, :, start:end])

    def batched_to_gpu(self, memory_objs, starts, ends, **_):
        for chunk, start, end in zip(memory_objs, starts, ends, strict=True):
            self.kv[:, :, start:end] = chunk.tensor

    def get_shape(self, num_tokens=None):
        return torch.Size([2, 4, num_tokens, 128])


class Stack:
    def __init__(self, url):
        (text,) = snippets("docs/llm.md", "yaml", url)
        config = LMCacheEngineConfig.from_defaults(
            local_cpu=False, max_local_cpu_size=0.05, save_unfull_chunk=True, **yaml.safe_load(text)
        )
        self.gpu = Cpu(SHAPE)
        metadata = LMCacheMetadata("model", 1, 1, 0, 0, torch.bfloat16, SHAPE)
        self.engine = LMCacheEngineBuilder.get_or_create(
            "test", config, metadata, self.gpu, lambda *_: None, lambda it, _: it
        )
        self.engine.post_init()
        backends = self.engine.storage_manager.storage_backends.values()
        (self.remote,) = (it for it in backends if hasattr(it, "connection"))
        self.connector = self.remote.connection.getWrappedConnector()

    def store(self):
        self.gpu.kv = KV
        self.engine.store(TOKENS)
        self.settle()

    def retrieve(self):
        self.gpu.kv = torch.zeros_like(KV)
        count = int(self.engine.retrieve(TOKENS).sum())
        assert torch.equal(self.gpu.kv[:, :, :count], KV[:, :, :count])
        self.settle()
        return count

    def chunks_in_use(self):
        return self.remote.local_cpu_backend.memory_allocator.pin_allocator.num_active_allocations

    def settle(self):
        deadline = time.monotonic() + 20
        while self.chunks_in_use():
            assert time.monotonic() < deadline
            time.sleep(0.01)


@pytest.fixture
def stack(url):
    yield Stack(url)
    LMCacheEngineBuilder.destroy("test")


def test_each_chunk_is_one_key_and_a_missing_one_ends_the_hit(stack, server, transport, complaints):
    assert stack.engine.lookup(TOKENS) == stack.retrieve() == 0
    stack.store()
    assert server.ask("DBSIZE") == ":4\n"
    assert stack.engine.lookup(TOKENS) == stack.retrieve() == len(TOKENS)
    way = "direct_bytes" if transport == "shm" else "copied_bytes"
    assert (stack.connector.status()[way], complaints) == (2 * KV.nbytes, [])

    keys = [key for *_, key in stack.engine.token_database.process_tokens(TOKENS)]
    assert sorted(asyncio.run(stack.connector.list())) == sorted(key.to_string() for key in keys)
    assert stack.connector.remove_sync(keys[2])
    assert stack.engine.lookup(TOKENS) == stack.retrieve() == 512
    hits = asyncio.run(stack.connector.batched_get_non_blocking("id", keys))
    assert len(hits) == stack.chunks_in_use() == 2
    for chunk in hits:
        chunk.ref_count_down()


def test_a_killed_server_gives_misses_and_then_hits(stack, server, kill_in_next_load, complaints):
    stack.store()
    kill_in_next_load()
    assert (stack.retrieve(), stack.engine.lookup(TOKENS), len(complaints)) == (0, 0, 1)
    server.start()
    stack.store()
    assert stack.engine.lookup(TOKENS) == stack.retrieve() == len(TOKENS)


def test_a_cancelled_load_keeps_its_chunks_until_the_server_has_finished(stack, server):
    stack.store()
    keys = [key for *_, key in stack.engine.token_database.process_tokens(TOKENS)]
    server.pause()
    with pytest.raises(asyncio.TimeoutError):
        asyncio.run(asyncio.wait_for(stack.connector.batched_get(keys), 0.3))
    assert stack.chunks_in_use() == 4
    server.resume()
    stack.settle()
