import array
import ctypes
import gc
import mmap
import os
import time
import weakref

import numpy
import pytest
from harness import MIB, Server, noise

import rdma_kv


def test_registered_memory_goes_directly_over_a_fabric_and_is_counted(client, server, transport):
    pool = bytearray(noise(MIB) + bytes(MIB))
    view, half = memoryview(pool), MIB // 2
    with client.register(pool) as registration:
        assert (registration.obstacle is None) == (transport != "tcp")
        assert client.set_from(["a", "b"], [view[:half], registration[half:MIB]]) == [True, True]
        targets = [
            view[MIB : MIB + half],
            view[:0],
            [registration[MIB + half : 2 * MIB - 9], view[-9:]],
        ]
        assert client.get_into(["a", "none", "b"], targets) == [half, None, half]
    assert pool == noise(MIB) * 2
    direct = 0 if transport == "tcp" else 2 * MIB
    assert client.stats() == rdma_kv.Stats(transport, direct, 2 * MIB - direct)
    assert server.count("large_value_bytes_copied") == 0

    client.get_into(["a"], [view[:half]])
    assert client.stats() == rdma_kv.Stats(transport, direct, 2 * MIB - direct + half)


@pytest.mark.parametrize("is_registered", [True, False])
def test_anything_with_the_buffer_protocol_will_do(client, is_registered):
    source = noise(4096)
    targets = [
        array.array("d", [0] * 512),
        mmap.mmap(-1, 4096),
        (ctypes.c_uint16 * 2048)(),
        numpy.zeros((4, 512), numpy.float16),
    ]
    for buffer in [source, *targets] if is_registered else []:
        client.register(buffer)
    client.set_from(["k"], [source])
    assert client.get_into(["k"] * 4, targets) == [4096] * 4
    assert [bytes(target) for target in targets] == [source] * 4


def test_each_key_has_its_result(client):
    client.set("old", "value")
    assert client.set_from(["old", "new"], [b"x", b"y"], ttl=100, only_if_new=True) == [False, True]
    assert client.execute("TTL", "new") > 90
    small, fitting = bytearray(2), bytearray(2)
    error, length = client.get_into(["old", "new"], [small, fitting], raise_on_error=False)
    assert (error.needed, length, small, fitting) == (5, 1, b"\0\0", b"y\0")
    with pytest.raises(rdma_kv.TooSmallError):
        client.get_into(["old"], [small])
    client.execute("CONFIG", "SET", "maxmemory", 1)
    (refusal,) = client.set_from(["k"], [b"v"], raise_on_error=False)
    assert str(refusal).startswith("OOM")


def test_a_registered_buffer_can_be_neither_resized_nor_freed(client):
    pool = bytearray(100)
    registration = client.register(pool)
    with pytest.raises(BufferError):
        pool.clear()
    part = registration[:10]
    registration.close()
    pool.append(0)
    with pytest.raises(rdma_kv.InvalidError, match="closed"):
        client.set_from(["k"], [part])
    client.set_from(["k"], [pool])
    pool.append(0)

    watched = weakref.ref(pool := numpy.zeros(100))
    client.register(pool)
    del pool
    gc.collect()
    assert watched() is not None
    client.close()
    assert watched() is None


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda it: it.get_into(["k"], [b"abc"]), rdma_kv.InvalidError, "read-only"),
        (lambda it: it.get_into(["k"], [numpy.zeros(8)[::2]]), rdma_kv.InvalidError, "contiguous"),
        (lambda it: it.set_from(["a", "b"], [b"x"]), rdma_kv.InvalidError, "2 keys, but 1"),
        (lambda it: it.set_from(["k"], ["text"]), TypeError, "not str"),
        (lambda it: it.set_from(["k"], [b"x"], ttl=-1), rdma_kv.InvalidError, "ttl"),
        (lambda it: it.register(b""), rdma_kv.InvalidError, "empty"),
        (lambda it: it.register(bytearray(4))[2:5], rdma_kv.InvalidError, "not within 4"),
        (lambda it: it.register_dma_buf(os.memfd_create(""), 1), rdma_kv.InvalidError, "dma-buf"),
        (lambda it: it.register_dma_buf(-1, 1), rdma_kv.InvalidError, "negative"),
        (lambda it: it.set_from(["k"], [numpy.array([it])]), rdma_kv.InvalidError, "objects"),
    ],
)
def test_a_wrong_buffer_is_named(local, call, error, cause):
    with rdma_kv.Client(local.url("shm")) as client, pytest.raises(error, match=cause):
        call(client)
    assert local.ask("DBSIZE") == ":0\n"


def test_after_a_time_out_nothing_is_written_and_the_pool_serves_again(server, url, transport):
    pool = bytearray(MIB)
    with rdma_kv.Client(url, timeout=2) as client:
        client.register(pool)
        client.set("k", noise(MIB))
        server.pause()
        with pytest.raises(rdma_kv.TimeoutError):
            client.get_into(["k"], [pool])
        server.resume()
        assert client.ping()
        time.sleep(0.2)
        assert pool == bytes(MIB)
        assert (client.get_into(["k"], [pool]), pool) == ([MIB], noise(MIB))
        assert client.stats().direct_bytes == (0 if transport == "tcp" else MIB)


@pytest.mark.rdma
def test_valkey_over_rdma_is_said_to_need_copies():
    with Server(rdma=True, valkey=True) as server, rdma_kv.Client(server.url("rdma")) as client:
        pool = bytearray(noise(MIB) + bytes(MIB))
        with pytest.warns(rdma_kv.CopyWarning, match="no direct transfer"):
            registration = client.register(pool)
        client.set_from(["k"], [registration[:MIB]])
        assert client.exists_each(["k", "none"], lease=1) == [True, False]
        client.get_into(["k"], [registration[MIB:]])
        assert (pool, client.stats()) == (noise(MIB) * 2, rdma_kv.Stats("rdma", 0, 2 * MIB))


def test_a_read_only_registration_does_not_stand_in_for_a_writable_buffer(local):
    with rdma_kv.Client(local.url("shm")) as client:
        pool = bytearray(b"ab")
        client.register(memoryview(pool).toreadonly())
        client.set_from(["k"], [memoryview(pool)[1:]])
        assert (client.get_into(["k"], [pool]), pool) == ([1], b"bb")
