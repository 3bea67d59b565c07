"""valkey-py and redis-py over a fabric, each with its parser in Python and in C."""

import asyncio
import importlib
import queue

import pytest
from harness import MIB, Server, noise

from rdma_kv.valkey import from_url

RDMA = pytest.mark.rdma


@pytest.fixture(
    scope="module",
    params=["shm", pytest.param("rdma", marks=RDMA), pytest.param("valkey", marks=RDMA)],
)
def served(request):
    is_rdma = request.param != "shm"
    with Server("--requirepass", "pw", rdma=is_rdma, valkey=request.param == "valkey") as server:
        yield server.url("rdma" if is_rdma else "shm", "pw@")


@pytest.fixture(params=["valkey", "redis"])
def library(request):
    return request.param


@pytest.mark.parametrize("parser", ["c", "python"])
def test_a_blocking_program_needs_no_other_change(served, library, parser):
    module = importlib.import_module(library)
    options = {"parser_class": module.connection._RESP2Parser} if parser == "python" else {}
    client = from_url(served + "?db=3&protocol=2&socket_timeout=5", library=library, **options)
    assert isinstance(client, module.Redis)
    assert client.flushall()
    assert client.set("k", noise(2 * MIB))
    assert client.get("k") == noise(2 * MIB)
    assert client.info("keyspace")["db3"]["keys"] == 1
    assert ("RESP2" in type(client.connection_pool._available_connections[0]._parser).__name__) == (
        parser == "python"
    )

    with client.pipeline() as pipeline:
        pipeline.watch("n")
        pipeline.multi()
        for _ in range(500):
            pipeline.incr("n")
        assert pipeline.execute() == list(range(1, 501))

    messages, subscriber = queue.Queue(), client.pubsub(ignore_subscribe_messages=True)
    subscriber.subscribe(first=messages.put)
    assert subscriber.get_message(timeout=0.05) is None
    listener = subscriber.run_in_thread(sleep_time=1)
    subscriber.subscribe(second=messages.put)
    while not client.publish("second", "hello"):
        pass
    assert messages.get(timeout=10)["data"] == b"hello"
    listener.stop()
    listener.join()
    client.close()


def test_an_asyncio_program_needs_no_other_change(served, library):
    async def main():
        client = from_url(served, asyncio=True, library=library, decode_responses=True)
        assert isinstance(client, importlib.import_module(f"{library}.asyncio").Redis)
        await client.flushall()
        popped = asyncio.create_task(client.blpop("l"))
        assert sorted(await asyncio.gather(*(client.incr("n") for _ in range(3)))) == [1, 2, 3]
        await client.rpush("l", "é" * MIB)
        assert (await popped)[1] == "é" * MIB
        await client.aclose()

    asyncio.run(main())


def test_failures_are_the_librarys_own_and_it_reconnects(local, library):
    errors = importlib.import_module(f"{library}.exceptions")
    once = importlib.import_module(f"{library}.retry").Retry(
        importlib.import_module(f"{library}.backoff").NoBackoff(), 0
    )
    client = from_url(local.url("shm"), library=library, socket_timeout=0.2, retry=once)
    with pytest.raises(errors.TimeoutError):
        client.execute_command("BLPOP", "l", 0)
    assert client.ping()
    local.kill()
    for _ in range(2):
        with pytest.raises(errors.ConnectionError):
            client.ping()
    with pytest.raises(errors.ConnectionError, match="shm://"):
        asyncio.run(from_url(local.url("shm"), library=library, asyncio=True).ping())
    local.start()
    assert client.ping()
    local.ask("CONFIG SET requirepass pw")
    assert from_url(local.url("tcp", "pw@"), library=library).ping()
