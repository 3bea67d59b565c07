"""Batches beside eviction, a replica, saves, pauses and lost connections."""

import contextlib
import itertools
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import MIB, Server, noise

import rdma_kv

SIZE = MIB // 4
VALUES = [noise(SIZE, seed) for seed in range(16)]
EVENTS = ["BGSAVE", "CLIENT PAUSE 30 WRITE", "CLIENT PAUSE 10", "CLIENT KILL TYPE normal"]


def work(client, pool, seed, is_over):
    """Returns how many values it has loaded. Each key only ever has one value."""
    choices, view, loaded = random.Random(seed), memoryview(pool), 0
    slots = [view[n * SIZE : (n + 1) * SIZE] for n in range(8)]
    while not is_over():
        keys, cut = choices.sample(range(400), 8), choices.randrange(SIZE)
        parts = [[slot[:cut], slot[cut:]] for slot in slots]
        for key, slot in zip(keys, slots, strict=True):
            slot[:] = VALUES[key % 16]
        only_if_new = choices.random() < 0.5
        client.set_from(keys[:4], parts[:4], ttl=99, only_if_new=only_if_new, raise_on_error=False)
        view[:] = bytes(len(view))
        with contextlib.suppress(rdma_kv.ConnectionError):
            client.exists_each(keys, lease=0.5)
        lengths = client.get_into(keys, parts, raise_on_error=False)
        for key, slot, length in zip(keys, slots, lengths, strict=True):
            if length == SIZE:
                assert bytes(slot) == VALUES[key % 16]
                loaded += 1
            else:
                assert length is None or isinstance(length, rdma_kv.ConnectionError)
    return loaded


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_no_value_is_ever_wrong_and_the_replica_has_them_all(transport):
    flags = ["--maxmemory", "48mb", "--maxmemory-policy", "allkeys-lru", "--io-threads", "2"]
    with Server(*flags) as server, Server("--replicaof", "127.0.0.1", str(server.port)) as replica:
        client, pools = rdma_kv.Client(server.url(transport)), [bytearray(8 * SIZE) for _ in "abc"]
        for pool in pools:
            client.register(pool)
        with ThreadPoolExecutor() as threads:
            stop = []
            workers = [
                threads.submit(work, client, pool, seed, lambda: stop)
                for seed, pool in enumerate(pools)
            ]
            for event in itertools.islice(itertools.cycle(EVENTS), 32):
                time.sleep(0.1)
                server.ask(event)
            stop.append(True)
        assert all(worker.result() > 0 for worker in workers)
        assert server.count("evicted_keys") > 0

        def contents(of):
            with rdma_kv.Client(of.url("unix")) as reader:
                return reader.execute("MGET", *range(400))

        assert server.ask("SET last 1\r\nWAIT 1 30000") == "+OK\n:1\n"
        assert contents(replica) == contents(server)
