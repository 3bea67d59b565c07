import pytest
from harness import Server

import rdma_kv


@pytest.fixture(params=["tcp", "shm", pytest.param("rdma", marks=pytest.mark.rdma)])
def transport(request):
    return request.param


@pytest.fixture
def server(transport):
    with Server("--poll-mode", "sleep", rdma=transport == "rdma") as server:
        yield server


@pytest.fixture
def url(server, transport):
    return server.url(transport)


@pytest.fixture
def client(url):
    with rdma_kv.Client(url) as client:
        yield client


@pytest.fixture
def local():
    """A server for what needs no device."""
    with Server("--poll-mode", "sleep") as server:
        yield server
