"""Both clients and the plug-ins' tier, given the address of one node of a cluster."""

import asyncio
import logging
import threading
import time

import pytest
from harness import Cluster, noise

import rdma_kv
from rdma_kv._tier import Tier

KEYS = [f"key:{n}" for n in range(60)]
SIZE = 10_000
HALF = len(KEYS) * SIZE


def halves(memory):
    parts = [memory[at : at + SIZE] for at in range(0, 2 * HALF, SIZE)]
    return parts[: len(KEYS)], parts[len(KEYS) :]


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as cluster:
        yield cluster


@pytest.mark.parametrize("transport", ["tcp", "shm"])
def test_commands_and_batches_find_their_nodes(cluster, transport):
    with rdma_kv.Client(cluster.nodes[1].url(transport)) as client:
        nodes = client.primaries()
        assert client.is_cluster
        assert [(it.transport, it.slots) for it in nodes] == [
            (transport, [share]) for share in Cluster.SHARES
        ]
        assert [client.execute_on(node, "FLUSHALL") for node in nodes] == ["OK"] * 3
        assert client.pipeline([("INCR", key) for key in KEYS * 2]) == [1] * 60 + [2] * 60
        assert client.pipeline([("GET", KEYS[0]), ("DEL", KEYS[0])], transaction=True) == [b"2", 1]
        assert client.exists_each(KEYS, lease=1) == [False] + [True] * 59
        with pytest.raises(rdma_kv.ResponseError, match="CROSSSLOT"):
            client.delete(*KEYS)

        memory = bytearray(noise(HALF) + bytes(HALF))
        sources, targets = halves(client.register(memory))
        assert client.set_from(KEYS, sources) == [True] * 60
        assert client.get_into(KEYS, targets) == [SIZE] * 60
        assert memory[:HALF] == memory[HALF:]
        assert client.stats().direct_bytes == (2 * HALF if transport == "shm" else 0)
        for node in nodes:
            assert client.execute_on(node, "DBSIZE") == sum(map(node.serves, KEYS))


def test_asyncio_finds_them_too(cluster):
    async def main():
        async with rdma_kv.asyncio.Client(cluster.nodes[2].url("shm")) as client:
            assert client.is_cluster
            for node in await client.primaries():
                await client.execute_on(node, "FLUSHALL")
            counts = await asyncio.gather(*(client.execute("INCR", key) for key in KEYS * 2))
            assert counts == [1] * 60 + [2] * 60
            memory = bytearray(noise(HALF) + bytes(HALF))
            sources, targets = halves(await client.register(memory))
            assert await client.set_from(KEYS, sources) == [True] * 60
            assert await client.get_into(KEYS, targets) == [SIZE] * 60
            assert (memory[:HALF], client.stats().copied_bytes) == (memory[HALF:], 0)

    asyncio.run(main())


def test_without_a_cluster_the_server_is_the_one_primary(local):
    with rdma_kv.Client(local.url("shm")) as client:
        (node,) = client.primaries()
        assert (client.is_cluster, node.address, node.slots) == (False, local.url("shm"), [])
        assert client.execute_on(node, "PING") == "PONG"


def test_the_tier_and_a_client_outlive_their_seed(caplog):
    caplog.set_level(logging.INFO)
    with Cluster(has_replica=True) as cluster:
        seed, memory = cluster.nodes[0], bytearray(noise(HALF) + bytes(HALF))
        client = rdma_kv.Client(seed.url("tcp"), connect_timeout=60)
        tier = Tier({"url": seed.url("shm"), "timeout": 1})
        tier.add_pool(memory)
        assert "over shm to 3 of its primaries, directly" in caplog.text
        sources, targets = halves(memoryview(memory))
        assert tier.store(KEYS, sources, only_if_new=True) == tier.exists(KEYS) == [True] * 60
        assert sorted(key for keys in tier.scan() for key in keys) == sorted(KEYS)
        first = client.primaries()[0]
        assert client.execute("SET", "{b}mark", 1) == "OK"
        assert first.serves("{b}")
        assert client.execute("WAIT", 1, 60_000) == 1
        seed.kill()

        others = [not first.serves(key) for key in KEYS]
        for _ in range(3):
            assert tier.load_whole(KEYS, targets, [SIZE] * 60) == others
        began = time.monotonic()
        for _ in range(10):
            tier.load(KEYS, targets)
        assert time.monotonic() - began < 5
        assert [it.levelno for it in caplog.records].count(logging.WARNING) == 1
        assert list(tier.status()["nodes"].values()) == [None, "shm", "shm"]

        promotion = threading.Timer(0.2, cluster.nodes[3].ask, ["CLUSTER FAILOVER TAKEOVER"])
        promotion.start()
        assert client.execute("INCR", "{b}mark") == 2
        promotion.join()
        # Its connections for batches are made only now.
        assert client.get_into(KEYS, targets) == [SIZE] * 60
        memory[HALF:] = bytes(HALF)
        cluster.await_(lambda: all(tier.load_whole(KEYS, targets, [SIZE] * 60)))
        assert (memory[HALF:], tier.status()["copied_bytes"]) == (memory[:HALF], 0)
        assert tier.delete(KEYS) == [True] * 60
        tier.close()
        client.close()
