import random
import select
import threading

import pytest
import torch
from harness import MIB, config
from lmcache.cli.commands.bench.l2_adapter_bench import data
from lmcache.v1.distributed.l2_adapters import create_l2_adapter
from lmcache.v1.distributed.l2_adapters.plugin_l2_adapter import PluginL2AdapterConfig
from lmcache.v1.platform import consume_fd

COUNT = 16
KEYS = data.make_object_keys(COUNT)


class Stack:
    def __init__(self, url):
        self.pool = torch.zeros(2 * COUNT * MIB, dtype=torch.uint8)
        self.sources = data.make_memory_objects(self.pool, COUNT, MIB, 0)
        self.targets = data.make_memory_objects(self.pool, COUNT, MIB, COUNT * MIB)
        self.pool[: COUNT * MIB].random_(generator=torch.Generator().manual_seed(1))
        plugin = PluginL2AdapterConfig.from_dict(config("lmcache", url))
        self.adapter = create_l2_adapter(plugin, data.create_l1_memory_desc(self.pool))

    def store(self, count=COUNT):
        task = self.adapter.submit_store_task(KEYS[:count], self.sources[:count])
        self.wait(self.adapter.get_store_event_fd())
        return self.adapter.pop_completed_store_tasks()[task].is_successful()

    def lookup(self):
        task = self.adapter.submit_lookup_and_lock_task(KEYS, {})
        self.wait(self.adapter.get_lookup_and_lock_event_fd())
        return self.hits(self.adapter.query_lookup_and_lock_result(task))

    def load(self):
        self.pool[COUNT * MIB :] = 0
        task = self.adapter.submit_load_task(KEYS, self.targets)
        self.wait(self.adapter.get_load_event_fd())
        hits = self.hits(self.adapter.query_load_result(task))
        assert all(torch.equal(self.sources[n].raw_data, self.targets[n].raw_data) for n in hits)
        return hits

    def wait(self, descriptor):
        assert select.select([descriptor], [], [], 20)[0]
        consume_fd(descriptor)

    def hits(self, bitmap):
        return [n for n in range(COUNT) if bitmap.test(n)]


@pytest.fixture
def stack(url):
    stack = Stack(url)
    yield stack
    stack.adapter.close()


def test_each_object_is_one_key_and_a_missing_one_is_a_miss(stack, server, transport, complaints):
    assert stack.store(10)
    assert server.ask("DBSIZE") == ":10\n"
    assert stack.lookup() == stack.load() == list(range(10))
    assert server.count("leased_keys") == 10
    stack.adapter.delete(KEYS[:4])
    assert stack.lookup() == stack.load() == list(range(4, 10))
    status = stack.adapter.report_status()
    way = "direct_bytes" if transport == "shm" else "copied_bytes"
    assert (status["transport"], status[way], complaints) == (transport, 26 * MIB, [])


def test_a_killed_server_gives_misses_and_then_hits(stack, server, kill_in_next_load, complaints):
    assert stack.store()
    kill_in_next_load()
    assert (stack.load(), stack.lookup(), stack.store(), len(complaints)) == ([], [], False, 1)
    server.start()
    assert stack.load() == []
    assert stack.store()
    assert stack.lookup() == stack.load() == list(range(COUNT))


def test_a_kill_at_any_moment_of_a_load_never_gives_wrong_bytes(stack, server):
    moments, counts = random.Random(1), set()
    for _ in range(10):
        assert stack.store()
        killer = threading.Timer(moments.uniform(0, 0.05), server.kill)
        killer.start()
        while (count := len(stack.load())) == COUNT:
            counts.add(count)
        counts.add(count)
        killer.join()
        server.start()
    assert min(counts) < max(counts)


def test_a_full_server_fails_the_store(stack, server, complaints):
    server.ask("CONFIG SET maxmemory 1")
    assert (stack.store(), stack.store(), stack.load(), len(complaints)) == (False, False, [], 1)
