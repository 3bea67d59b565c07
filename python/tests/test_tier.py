"""What all the plug-ins rest on, which needs no stack."""

import logging
import time

import pytest
from harness import MIB, Server, noise

import rdma_kv
from rdma_kv._tier import Tier


def warnings(caplog):
    return [it.getMessage() for it in caplog.records if it.levelno >= logging.WARNING]


def test_a_server_that_is_late_or_lost_gives_misses_and_one_line_each_time(local, caplog):
    local.kill()
    tier, pool = Tier({"url": local.url("shm"), "timeout": 0.3}), bytearray(b"ab")
    tier.add_pool(pool)
    for outage in range(1, 3):
        for _ in range(5):
            assert tier.store(["k"], [pool], only_if_new=False) == tier.exists(["k"]) == [False]
            assert tier.load(["k"], [pool]) == [-1]
        assert (len(warnings(caplog)), tier.status()["connected"]) == (outage, False)
        local.start()
        time.sleep(0.2)
        assert tier.store(["k"], [pool], only_if_new=False) == tier.exists(["k"]) == [True]
        assert (tier.load(["k"], [pool]), tier.status()["direct_bytes"]) == ([2], 4 * outage)
        local.kill()
    tier.close()
    pool.clear()


def test_a_frozen_server_is_seldom_waited_for(local, monkeypatch):
    tier, pings = Tier({"url": local.url("shm"), "timeout": 0.5}), []
    ping = rdma_kv.Client.ping
    monkeypatch.setattr(rdma_kv.Client, "ping", lambda client: pings.append(1) or ping(client))
    local.pause()
    assert [tier.exists(["k"]) for _ in range(100)] == [[False]] * 100
    assert len(pings) == 1


def test_a_full_server_and_a_value_of_the_wrong_size_give_one_line_each(caplog):
    with Server("--maxmemory", "16mb") as server:
        tier = Tier({"url": server.url("shm"), "prefix": "[a]*", "ttl": 100})
        stored = [tier.store([str(n)], [noise(MIB)], only_if_new=True)[0] for n in range(20)]
        count = stored.index(False)
        assert count > 4
        assert not any(stored[count:])
        for size in (MIB - 1, MIB + 1):
            assert tier.load_whole(["0"], [bytearray(size)], [size]) == [False]
        assert ["OOM" in line for line in warnings(caplog)] == [True, False]
        assert int(server.ask("TTL [a]*0")[1:]) > 90
        assert sorted(int(key) for keys in tier.scan() for key in keys) == list(range(count))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"url": None}, "'url' is missing"),
        ({"host": "x"}, "'host' is unknown"),
        ({"url": "localhost"}, "must start with"),
        ({"lease": 31}, "lease must be from 0 to 30"),
        ({"ttl": "1"}, "ttl must be"),
        ({"timeout": 0}, "timeout must be"),
        ({}, "NOAUTH"),
    ],
)
def test_a_wrong_setting_stops_the_start(settings, cause):
    with Server("--requirepass", "pw") as server, pytest.raises(rdma_kv.Error, match=cause):
        Tier({"url": server.url("shm"), **settings})


def test_a_server_that_is_not_ready_does_not_stop_the_start(caplog):
    with Server("--replica-serve-stale-data", "no") as server, Server() as primary:
        primary.pause()
        server.ask(f"REPLICAOF 127.0.0.1 {primary.port}")
        tier = Tier({"url": server.url("shm")})
        assert "MASTERDOWN" in warnings(caplog)[0]
        server.ask("REPLICAOF NO ONE")
        assert tier.store(["k"], [b"v"], only_if_new=False) == [True]
