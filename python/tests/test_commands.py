import enum
import pickle
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
import pytest
from harness import MIB, Server, noise

import rdma_kv


def test_commands_and_pipelines(client, transport):
    assert (client.transport, client.ping(), client.get("k")) == (transport, True, None)
    assert client.set("k", noise(MIB), ttl=100)
    assert not client.set("k", "other", only_if_new=True)
    assert client.get("k") == noise(MIB)
    assert 90 < client.execute("TTL", "k") <= 100
    assert client.exists_each(["k", b"none"], lease=1) == [True, False]
    assert (client.delete("k", "none"), client.delete()) == (1, 0)

    commands = [("SET", "s", "x"), ("INCR", "s"), ["INCR", "n"]]
    with pytest.raises(rdma_kv.ResponseError, match="not an integer"):
        client.pipeline(commands)
    done, error, count = client.pipeline(commands, transaction=True, raise_on_error=False)
    assert (done, type(error), count) == ("OK", rdma_kv.ResponseError, 2)
    assert client.pipeline([]) == []


def test_arguments_and_replies_have_pythons_types(local):
    level = enum.IntEnum("Level", "LOW")
    with rdma_kv.Client(local.url("unix") + "?protocol=3&db=2") as client:
        words = ["é", b"\0\r\n", bytearray(b"a"), memoryview(b"b"), 10**30, -1.5, level.LOW]
        client.execute("RPUSH", "l", *words, numpy.int64(7), numpy.float32(0.5))
        assert client.execute("LRANGE", "l", 0, -1) == [
            *("é".encode(), b"\0\r\n", b"a", b"b", b"1" + b"0" * 30, b"-1.5", b"1", b"7", b"0.5")
        ]
        client.pipeline([("HSET", "h", "f", "v"), ("ZADD", "z", float("inf"), "m")])
        assert client.execute("HGETALL", "h") == {b"f": b"v"}
        assert client.execute("ZSCORE", "z", "m") == float("inf")
        assert "db2:keys=3" in local.ask("INFO keyspace")


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda it: it.execute(), rdma_kv.InvalidError, "needs a name"),
        (lambda it: it.execute("SELECT", 1), rdma_kv.InvalidError, "shared connection"),
        (lambda it: it.execute("CLIENT", "tracking", "on"), rdma_kv.InvalidError, "shared"),
        (lambda it: it.execute("NOPE"), rdma_kv.ResponseError, "unknown command"),
        (lambda it: it.set("k", None), TypeError, "not None"),
        (lambda it: it.set("k", True), TypeError, "not True"),
        (lambda it: it.set("k", {}), TypeError, "not dict"),
        (lambda it: it.set("k", "v", ttl=0), rdma_kv.InvalidError, "ttl"),
        (lambda it: it.pipeline(["PING"]), TypeError, "single string"),
        (lambda it: it.exists_each("key"), TypeError, "single string"),
        (lambda it: it.exists_each(["k"], lease=31), rdma_kv.ResponseError, "30000"),
        (lambda it: it.close() or it.ping(), rdma_kv.InvalidError, "closed"),
        (lambda it: it.close() or it.get_into([], []), rdma_kv.InvalidError, "closed"),
    ],
)
def test_a_mistake_is_named(local, call, error, cause):
    with rdma_kv.Client(local.url("shm")) as client, pytest.raises(error, match=cause):
        call(client)
    assert local.ask("DBSIZE") == ":0\n"


def test_connecting_fails_with_its_cause_and_never_takes_another_transport(tmp_path):
    with Server("--requirepass", "secret") as server:
        with pytest.raises(rdma_kv.ResponseError, match="WRONGPASS"):
            rdma_kv.Client(server.url("shm", "wrong@"))
        assert "secret" not in repr(rdma_kv.Client(server.url("shm", "secret@")))
        with pytest.raises(rdma_kv.ConnectionError, match=re.escape("rdma://127.0.0.1")):
            rdma_kv.Client(f"rdma://127.0.0.1:{server.port}")
    with pytest.raises(ConnectionError, match="No such file") as caught:
        rdma_kv.Client(f"shm://{tmp_path}/none")
    assert not pickle.loads(pickle.dumps(caught.value)).may_have_run
    with pytest.raises(ValueError, match="must start with"):
        rdma_kv.Client("localhost:6379")


def test_a_restart_between_calls_goes_unnoticed_and_a_silent_server_times_out(server, url):
    with rdma_kv.Client(url, timeout=1) as client:
        server.ask("CLIENT KILL TYPE normal")
        time.sleep(1)
        assert client.ping()
        server.pause()
        with pytest.raises(TimeoutError) as caught:
            client.execute("INCR", "n")
        assert pickle.loads(pickle.dumps(caught.value)).may_have_run
        server.kill()
        server.start()
        assert client.get("n") is None


def test_threads_share_a_client_and_a_blocked_one_holds_up_no_other(client):
    with ThreadPoolExecutor(4) as threads:
        popped = threads.submit(client.execute, "BLPOP", "l", 0)
        counts = list(threads.map(lambda _: client.execute("INCR", "n"), range(200)))
        client.execute("RPUSH", "l", "x")
        assert (sorted(counts), popped.result()) == (list(range(1, 201)), [b"l", b"x"])


def test_a_closed_client_leaves_no_descriptor_or_thread(local):
    def held():
        return [len(list(Path("/proc/self", it).iterdir())) for it in ("fd", "task")]

    before = held()
    for _ in range(5):
        with rdma_kv.Client(local.url("shm")) as client:
            client.register(bytearray(8))
    rdma_kv.Client(local.url("shm")).register(bytearray(8))
    deadline = time.monotonic() + 10
    while any(now > then for now, then in zip(held(), before, strict=True)):
        assert time.monotonic() < deadline, (before, held())
        time.sleep(0.01)
