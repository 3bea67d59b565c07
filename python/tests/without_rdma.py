"""Run by the packaging lane, where the package is installed alone and no RDMA library loads."""

from pathlib import Path

from harness import Server

import rdma_kv

with Server() as server:
    for transport in ("shm", "tcp", "unix"):
        with rdma_kv.Client(server.url(transport)) as client:
            pool = client.register(bytearray(b"hello"))
            assert client.set_from([transport], [pool[:]]) == [True]
            assert client.get(transport) == b"hello"
    try:
        rdma_kv.Client(f"rdma://127.0.0.1:{server.port}")
        raise AssertionError("it has connected over RDMA")
    except rdma_kv.ConnectionError as error:
        print(f"the other transports work, and RDMA says: {error}")
assert "libibverbs" not in Path("/proc/self/maps").read_text()
