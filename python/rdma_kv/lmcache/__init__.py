"""LMCache's plug-ins: `L2Adapter` for multiprocess mode, and `Connector` for in-process mode."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rdma_kv.lmcache._connector import Connector
    from rdma_kv.lmcache._l2 import L2Adapter

__all__ = ["Connector", "L2Adapter"]

_MODULES = {"Connector": "_connector", "L2Adapter": "_l2"}


def __getattr__(name: str) -> Any:
    # Each needs another half of LMCache, and one of those is deprecated.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
