import asyncio
import inspect

import pytest
from harness import MIB, noise

import rdma_kv


def test_it_has_the_methods_of_the_blocking_client():
    def methods(kind):
        public = inspect.getmembers(kind, inspect.isfunction)
        return {name: inspect.signature(it).parameters for name, it in public if name[0] != "_"}

    assert methods(rdma_kv.asyncio.Client) == methods(rdma_kv.Client)


def test_tasks_share_a_client(url, transport):
    async def main():
        async with rdma_kv.asyncio.Client(url) as client:
            counts = await asyncio.gather(*(client.execute("INCR", "n") for _ in range(300)))
            assert counts == list(range(1, 301))
            assert await client.pipeline([("GET", "n"), ("DEL", "n")]) == [b"300", 1]
            with pytest.raises(rdma_kv.ResponseError):
                await client.execute("NOPE")

            pool = bytearray(noise(MIB) + bytes(MIB))
            async with await client.register(pool) as registration:
                assert await client.set_from(["k"], [registration[:MIB]], ttl=100) == [True]
                assert await client.exists_each(["k", "none"], lease=1) == [True, False]
                assert await client.get_into(["k"], [registration[MIB:]]) == [MIB]
            assert pool == noise(MIB) * 2
            pool.clear()
            assert client.stats().copied_bytes == (2 * MIB if transport == "tcp" else 0)
        with pytest.raises(rdma_kv.InvalidError, match="closed"):
            await client.ping()

    asyncio.run(main())


def test_a_cancelled_load_has_let_go_of_its_buffer_and_other_calls_go_on(server, url):
    async def main():
        client, pool = await rdma_kv.asyncio.Client(url), bytearray(MIB)
        await client.register(pool)
        await client.set("k", noise(MIB))
        server.pause()
        other = asyncio.create_task(client.execute("INCR", "n"))
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(client.get_into(["k"], [pool]), 0.2)
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(client.get("k"), 0.01)
        server.resume()
        assert await other == 1
        await asyncio.sleep(0.2)
        assert pool == bytes(MIB)
        assert (await client.get_into(["k"], [pool]), await client.get("n")) == ([MIB], b"1")
        await client.close()

    asyncio.run(main())
