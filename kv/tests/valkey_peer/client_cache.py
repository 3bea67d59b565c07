"""redis-py's client-side cache, which has to notice another's writes. The argument is the port."""

import sys
import time

from redis import Redis
from redis.cache import CacheConfig
from redis.connection import CacheProxyConnection

# As it comes, it caches only for a server that calls itself Redis 7.4 or later. Valkey does not.
CacheProxyConnection.DEFAULT_SERVER_NAME = "valkey"

address = {"host": "127.0.0.1", "port": int(sys.argv[1])}
reader, writer = Redis(**address, protocol=3, cache_config=CacheConfig()), Redis(**address)


def served():
    """How many GETs have reached the server."""
    return writer.info("commandstats")["cmdstat_get"]["calls"]


def await_value(value):
    """The cache looks for invalidations only when it is read."""
    deadline = time.monotonic() + 30
    while reader.get("colour") != value:
        assert time.monotonic() < deadline, f"the cache never came to have {value}"


writer.set("colour", "red")
assert [reader.get("colour") for _ in range(5)] == [b"red"] * 5
assert served() == 1

writer.set("colour", "green")
await_value(b"green")
assert reader.get("colour") == b"green"
assert served() == 2

writer.flushall()
await_value(None)
print("done")
