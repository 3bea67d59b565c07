import time
import uuid

import harness
import pytest
from harness import MIB, noise
from vllm.v1.kv_offload import config
from vllm.v1.kv_offload.base import (
    LookupResult,
    ReqContext,
    ScheduleEndContext,
    StoreTrigger,
    make_offload_key,
)
from vllm.v1.kv_offload.tiering.spec import TieringOffloadingSpec

KEYS = [make_offload_key(bytes([n]) * 32, 0) for n in range(6)]
CHUNK = MIB // 4


class Engine:
    """vLLM's own manager of tiers, driven as its scheduler drives it."""

    def __init__(self, url, model="model"):
        extra = harness.config("vllm", url)["kv_connector_extra_config"]
        settings = config.OffloadingConfig(
            groups=(config.OffloadingGroupConfig(16, ("layer",), 0),),
            worker_kv_bytes_per_block=CHUNK,
            enable_kv_cache_events=False,
            extra_config={**extra, "cpu_bytes_to_use": 16 * CHUNK},
            engine_id=uuid.uuid4().hex,
            model=config.OffloadingModelConfig(model, "bfloat16"),
            cache=config.OffloadingCacheConfig(16, 1),
            parallel=config.OffloadingParallelConfig(0, 1, 1, 1, 1, 1, 1, 0, 1, None, False),
        )
        self.manager = TieringOffloadingSpec(settings).get_manager()
        (self.tier,) = self.manager.secondary_tiers

    def chunks(self, spec):
        memory = self.manager.primary_tier.get_kv_memoryview().cast("B")
        return [memory[it * CHUNK : (it + 1) * CHUNK] for it in spec.chunk_ids.tolist()]

    def request(self):
        context = ReqContext(uuid.uuid4().hex)
        self.manager.on_new_request(context)
        return context

    def step(self):
        self.manager.on_schedule_end(ScheduleEndContext((), ()))
        time.sleep(0.005)

    def store(self, keys):
        context, trigger = self.request(), StoreTrigger.ON_COMPUTE
        prepared = self.manager.prepare_store(keys, context, trigger=trigger)
        for key, chunk in zip(keys, self.chunks(prepared.store_spec), strict=True):
            chunk[:] = noise(CHUNK, key[0])
        self.manager.complete_store(keys, context, trigger=trigger)
        while self.tier.has_pending_work():
            self.step()
        self.manager.on_request_finished(context)
        self.manager.reset_cache()
        self.manager.on_reset_flushed()

    def load(self):
        context = self.request()
        while True:
            results = [self.manager.lookup(key, context) for key in KEYS]
            if set(results) <= {LookupResult.HIT, LookupResult.MISS}:
                break
            self.step()
        hits = [key for key, it in zip(KEYS, results, strict=True) if it is LookupResult.HIT]
        chunks = self.chunks(self.manager.prepare_load(hits, context))
        assert chunks == [noise(CHUNK, key[0]) for key in hits]
        self.manager.complete_load(hits, context)
        self.manager.on_request_finished(context)
        return hits


@pytest.fixture
def start(url):
    engines = []
    yield lambda **options: engines.append(Engine(url, **options)) or engines[-1]
    for engine in engines:
        engine.manager.shutdown()


def test_one_engine_loads_what_another_has_stored(start, server, transport, complaints):
    start().store(KEYS[:4])
    assert server.ask("DBSIZE") == ":4\n"
    reader = start()
    assert (reader.load(), start(model="other").load()) == (KEYS[:4], [])
    way = "direct_bytes" if transport == "shm" else "copied_bytes"
    assert (reader.tier.status()[way], complaints) == (4 * CHUNK, [])


def test_a_chunk_of_the_wrong_size_is_a_miss_and_the_others_are_kept(start, server):
    engine = start()
    engine.store(KEYS[:3])
    name = server.ask(f"KEYS *{KEYS[1].hex()}").split()[-1]
    server.ask(f"SET {name} short")
    assert engine.load() == [KEYS[0], KEYS[2]]


def test_a_killed_server_gives_misses_and_then_hits(start, server, kill_in_next_load, complaints):
    engine = start()
    engine.store(KEYS)
    kill_in_next_load()
    assert (engine.load(), engine.load(), len(complaints)) == ([], [], 1)
    server.start()
    engine.store(KEYS)
    assert engine.load() == KEYS
