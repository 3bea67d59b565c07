"""valkey-py and redis-py, over RDMA and shared memory.

client = rdma_kv.valkey.from_url("rdma://192.0.2.1:6379")    # was valkey.from_url(...)
"""

from __future__ import annotations

import asyncio
import functools
import importlib
import importlib.util
import re
import socket
import ssl
from typing import Any, Literal
from urllib.parse import parse_qsl

from rdma_kv._loop import result
from rdma_kv._native import Target, bridge
from rdma_kv._socket import FabricSocket
from rdma_kv.errors import InvalidError

__all__ = ["from_url"]

# How long connecting may take if the program sets no limit. A socket then has the kernel's.
_CONNECT_TIMEOUT = 30.0


def from_url(
    url: str,
    *,
    asyncio: bool = False,
    library: Literal["valkey", "redis"] | None = None,
    **options: Any,
) -> Any:
    """A `valkey.Valkey` or a `redis.Redis`, or with `asyncio` the class of that name for asyncio.

    The library is valkey-py if that is installed, and else redis-py. The URL may start with
    `rdma://`, `shm://`, `tcp://` or `valkeys://`, or be any that the library takes. Its query and
    the `options` are the library's own, besides `traffic-class`.
    """
    name = library or _installed_library()
    if name not in ("valkey", "redis"):
        raise InvalidError(f"the library is 'valkey' or 'redis', not {name!r}")
    module = importlib.import_module(f"{name}.asyncio" if asyncio else name)
    scheme, _, rest = url.partition("://")
    if scheme.lower() == "tcp":
        return module.from_url(f"redis://{_with_user(rest)}", **options)
    if scheme.lower() in ("valkeys", "rediss"):
        # Left to itself, valkey-py takes a certificate that is for any other name.
        given = dict(parse_qsl(rest.partition("?")[2]))
        if given.get("ssl_cert_reqs", options.get("ssl_cert_reqs")) not in ("none", ssl.CERT_NONE):
            options.setdefault("ssl_check_hostname", True)
        # Both libraries know it by this name.
        place = _with_user(rest) if scheme.lower() == "valkeys" else rest
        return module.from_url(f"rediss://{place}", **options)
    if scheme.lower() not in ("rdma", "shm"):
        return module.from_url(url, **options)

    place, _, query = rest.partition("?")
    ours = [pair for pair in query.split("&") if pair.startswith("traffic-class=")]
    theirs = "&".join(pair for pair in query.split("&") if pair not in ours)
    target = Target(f"{scheme}://{place}?{'&'.join(ours)}", None, _CONNECT_TIMEOUT)

    place = _with_user(place)
    if scheme.lower() == "shm":
        # The library wants a host, and would take the path for a database.
        credentials, at, _ = place.partition("/")[0].rpartition("@")
        place = f"{credentials}{at}localhost"
    base = _connection_class(module.Connection, asyncio)
    bound = type(base.__name__, (base,), {"_target": target})
    return module.from_url(f"redis://{place}?{theirs}", connection_class=bound, **options)


def _with_user(place: str) -> str:
    """In our URLs one word before the @ is the password, and in the library's it is the user."""
    credentials = re.split("[/?]", place)[0].rpartition("@")[0]
    return f":{place}" if credentials and ":" not in credentials else place


def _installed_library() -> str:
    for name in ("valkey", "redis"):
        if importlib.util.find_spec(name):
            return name
    raise ImportError("rdma_kv.valkey needs valkey-py or redis-py: pip install valkey")


class _Fabric:
    """What both kinds of connection add to the library's own."""

    _target: Target
    socket_connect_timeout: float | None

    def _host_error(self) -> str:
        return self._target.address

    def repr_pieces(self) -> list[tuple[str, Any]]:
        return [("url", self._target.address), ("db", getattr(self, "db", 0))]

    @property
    def _connect_limit(self) -> float:
        return self.socket_connect_timeout or _CONNECT_TIMEOUT


@functools.cache
def _connection_class(base: Any, is_async: bool) -> type:
    class FabricConnection(_Fabric, base):  # type: ignore[misc]
        def _connect(self) -> FabricSocket:
            return FabricSocket(self._target, self._connect_limit, self.socket_timeout)

        def can_read(self, timeout: float | None = 0) -> bool:
            # redis-py's C parser would wait on a descriptor, and a fabric has none.
            if super().can_read(0):
                return True
            try:
                return timeout != 0 and bool(self._sock.wait(timeout))
            except OSError:
                # The read that follows reports it, in the library's own words.
                return True

    class AsyncFabricConnection(_Fabric, base):  # type: ignore[misc]
        async def _connect(self) -> None:
            bridged = socket.socket(fileno=await result(bridge(self._target, self._connect_limit)))
            self._reader, self._writer = await asyncio.open_unix_connection(sock=bridged)

    return AsyncFabricConnection if is_async else FabricConnection
