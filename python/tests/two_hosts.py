"""The client's part in the test of a cluster on two hosts, which `two_hosts.rs` runs.

It takes the URL of a primary, which is killed between a line that it prints and one that it reads.
"""

import random
import sys
from pathlib import Path

import rdma_kv

KEYS = [f"page:{n}" for n in range(32)]
SIZE = 16 << 10
HALF = len(KEYS) * SIZE
POOL = 32 << 20


def pinned():
    return int(Path("/proc/self/status").read_text().partition("VmPin:")[2].split()[0]) << 10


def spans(start):
    return [pool[at : at + SIZE] for at in range(start, start + HALF, SIZE)]


def store(seed):
    memory[:HALF] = random.Random(seed).randbytes(HALF)
    assert client.set_from(KEYS, spans(0)) == [True] * len(KEYS)


def load():
    memory[HALF : 2 * HALF] = bytes(HALF)
    assert client.get_into(KEYS, spans(HALF)) == [SIZE] * len(KEYS)
    assert memory[HALF : 2 * HALF] == memory[:HALF]


def primaries():
    nodes = client.primaries()
    print(nodes, file=sys.stderr)
    assert [node.transport for node in nodes] == ["rdma"] * 3
    assert all(client.execute_on(node, "DBSIZE") > 0 for node in nodes)
    assert len({node.name.partition(":")[0] for node in nodes}) == 2
    return {node.address for node in nodes}


seed, memory = sys.argv[1], bytearray(POOL)
with rdma_kv.Client(seed, connect_timeout=120) as client:
    pool = client.register(memory)
    store(1)
    load()
    assert seed in primaries()
    print("stored", flush=True)
    input()

    try:
        load()
    except rdma_kv.ConnectionError as error:
        # It had not heard of the death yet. Whether to repeat a call is then for the caller to say.
        if not error.may_have_run:
            raise
        load()
    store(2)
    load()
    assert seed not in primaries()
    assert client.stats().direct_bytes >= 5 * HALF
    assert client.stats().copied_bytes == 0
    assert pinned() // POOL == 1
