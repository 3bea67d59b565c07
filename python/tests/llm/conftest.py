import logging
import os
import threading

import pytest

os.environ.update(LMCACHE_TRACK_USAGE="false", DO_NOT_TRACK="1", VLLM_NO_USAGE_STATS="1")


@pytest.fixture(params=["tcp", "shm"])
def transport(request):
    return request.param


@pytest.fixture
def complaints(monkeypatch):
    """The plug-in's lines at the level of a warning, whichever stack's logger has them."""
    lines, handle = [], logging.Logger.handle

    def note(logger, record):
        if record.levelno >= logging.WARNING and record.getMessage().startswith("rdma-kv"):
            lines.append(record.getMessage())
        handle(logger, record)

    monkeypatch.setattr(logging.Logger, "handle", note)
    return lines


@pytest.fixture
def kill_in_next_load(server, monkeypatch):
    """Has the server die when the next load has been sent, and is not answered."""
    from rdma_kv import Client

    def arm():
        get_into = Client.get_into

        def doomed(*args, **options):
            monkeypatch.setattr(Client, "get_into", get_into)
            server.pause()
            killer = threading.Timer(0.2, server.kill)
            killer.start()
            try:
                return get_into(*args, **options)
            finally:
                killer.join()

        monkeypatch.setattr(Client, "get_into", doomed)

    return arm
