"""A client for rdma-kv and Valkey, over RDMA, shared memory, TCP and Unix sockets.

`Client` blocks, and `rdma_kv.asyncio.Client` is its twin for asyncio. `rdma_kv.valkey` runs
valkey-py or redis-py over these transports. `rdma_kv.lmcache`, `rdma_kv.sglang` and `rdma_kv.vllm`
plug the server into those LLM stacks.
"""

from rdma_kv import _native, asyncio
from rdma_kv._client import Client, Registration
from rdma_kv._common import Stats
from rdma_kv._native import Node, Span
from rdma_kv.errors import (
    ConnectionError,
    CopyWarning,
    Error,
    ForkError,
    InvalidError,
    RegistrationError,
    ResponseError,
    TimeoutError,
    TooSmallError,
)

__version__ = _native.VERSION

__all__ = [
    "Client",
    "ConnectionError",
    "CopyWarning",
    "Error",
    "ForkError",
    "InvalidError",
    "Node",
    "Registration",
    "RegistrationError",
    "ResponseError",
    "Span",
    "Stats",
    "TimeoutError",
    "TooSmallError",
    "asyncio",
]
