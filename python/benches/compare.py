"""Measures the Python package beside its peers, in alternating runs. `benches/python` runs it."""

import argparse
import json
import mmap
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from harness import MIB, Server

import rdma_kv

PROGRAMS = Path(sys.executable).parent
VALUE = 4 * MIB

# One run of one contender gives a figure for each column.
Run = Callable[[], list[float]]


def table(columns: list[str], contenders: dict[str, Run], runs: int) -> None:
    """Prints the median and the range of each figure, and its ratio to the first row's."""
    rounds = [[run() for run in contenders.values()] for _ in range(runs)]
    print(f"\n| | {' | '.join(f'{name} | Ratio' for name in columns)} |")
    print("|---" * (1 + 2 * len(columns)) + "|")
    for row, label in enumerate(contenders):
        cells = []
        for column in range(len(columns)):
            figures = [it[row][column] for it in rounds]
            ratio = statistics.median(it[row][column] / it[0][column] for it in rounds)
            low, middle, high = min(figures), statistics.median(figures), max(figures)
            digits = 0 if middle >= 100 else 1
            cells.append(f"{middle:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})")
            cells.append(f"{ratio:.2f}")
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def compare_gets(runs: int) -> None:
    """One blocking GET of 64 bytes after another."""
    import valkey

    from rdma_kv.valkey import from_url

    def run(client: Any) -> list[float]:
        client.set("k", bytes(64))
        started = time.perf_counter()
        for _ in range(20_000):
            client.get("k")
        return [(time.perf_counter() - started) / 20_000 * 1e6]

    with Server(valkey=True) as theirs, Server() as ours:
        clients = {
            "valkey-py, Unix socket, Valkey": valkey.from_url(theirs.url("unix")),
            "`rdma_kv.valkey`, shm": from_url(ours.url("shm")),
            "`rdma_kv.Client`, Unix socket": rdma_kv.Client(ours.url("unix")),
            "`rdma_kv.Client`, shm": rdma_kv.Client(ours.url("shm")),
        }
        table(["µs for a GET"], {label: partial(run, it) for label, it in clients.items()}, runs)


def compare_lmcache(runs: int) -> None:
    """LMCache's own benchmark, each time against a server that has just started."""

    def run(transport: str | None) -> list[float]:
        with Server(valkey=transport is None) as server:
            adapter: dict[str, Any]
            if transport is None:
                adapter = {"type": "resp", "host": "127.0.0.1", "port": server.port}
                adapter["num_workers"] = 2
            else:
                adapter = {"type": "plugin", "module_path": "rdma_kv.lmcache"}
                adapter["class_name"] = "L2Adapter"
                adapter["adapter_params"] = {"url": server.url(transport)}
            flags = "bench l2 --num-keys 32 --data-size-kb 4096 --rounds 10 --no-skip-verify"
            command = [f"{PROGRAMS}/lmcache", *flags.split(), "--l2-adapter", json.dumps(adapter)]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        if "All 32 keys data verified OK" not in printed or printed.count("=32/32") != 22:
            sys.exit(printed)
        store, _, load = re.findall(r"Throughput avg \(MB/s\): +([\d.]+)", printed)
        return [float(store), float(load)]

    contenders: dict[str, Run] = {
        "LMCache's `resp` adapter, TCP, Valkey": partial(run, None),
        "Our adapter, TCP": partial(run, "tcp"),
        "Our adapter, shm": partial(run, "shm"),
    }
    table(["Store, MiB/s", "Load, MiB/s"], contenders, runs)


class Pool:
    """Ordinary memory for a batch of values, and for their copies."""

    def __init__(self, count: int) -> None:
        self.count, self.half = count, count * VALUE
        self.memory = mmap.mmap(-1, 2 * self.half, mmap.MAP_PRIVATE)
        self.memory[:] = os.urandom(self.half) + bytes(self.half)
        self.serial = 0

    def measure(
        self,
        put: Callable[[list[str]], bool],
        get: Callable[[list[str]], bool],
        clear: Callable[[list[str]], object],
        batches: int,
    ) -> list[float]:
        """MiB/s of puts under new keys, and of gets, after a pass that touches the memory."""
        for _ in range(2):
            self.serial += 1
            keys = [[f"{self.serial}.{i}.{j}" for j in range(self.count)] for i in range(batches)]
            self.memory[self.half :] = bytes(self.half)
            rates = []
            for move in (put, get):
                started = time.perf_counter()
                if not all(map(move, keys)):
                    sys.exit("A batch has failed.")
                rates.append(batches * self.half / MIB / (time.perf_counter() - started))
            if self.memory[: self.half] != self.memory[self.half :]:
                sys.exit("The values have changed.")
            clear([key for batch in keys for key in batch])
        return rates


def our_batches(url: str, pool: Pool, batches: int) -> Run:
    """Connects, and registers the pool once for all runs."""
    client = rdma_kv.Client(url)
    registration = client.register(pool.memory)
    spans = [registration[n * VALUE : (n + 1) * VALUE] for n in range(2 * pool.count)]

    def run() -> list[float]:
        rates = pool.measure(
            lambda keys: all(client.set_from(keys, spans[: pool.count])),
            lambda keys: client.get_into(keys, spans[pool.count :]) == [VALUE] * pool.count,
            lambda keys: client.delete(*keys),
            batches,
        )
        if client.transport != "tcp" and client.stats().copied_bytes:
            sys.exit(f"Values were copied: {client.stats()}")
        return rates

    return run


@contextmanager
def running(*command: str | Path) -> Iterator[subprocess.Popen[str]]:
    """A process that is killed at the end."""
    pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=quiet, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def mooncake_store(segment: int) -> Any:
    """A client of Mooncake Store, which offers `segment` bytes to the others."""
    from mooncake.store import MooncakeDistributedStore

    store = MooncakeDistributedStore()
    if store.setup("127.0.0.1", "P2PHANDSHAKE", segment, 64 * MIB, "tcp", "", "127.0.0.1:50051"):
        sys.exit("Mooncake cannot be set up.")
    return store


def compare_mooncake(runs: int) -> None:
    """Batches of 32 values. Mooncake's values are in another process, as ours are."""
    import ctypes

    import mooncake

    master = Path(mooncake.__file__).parent / "mooncake_master"
    flags = ["--rpc_address=127.0.0.1", "--metrics_host=127.0.0.1"]
    holder = [sys.executable, __file__, "mooncake-segment"]
    pool = Pool(32)
    with running(master, *flags), running(*holder) as segment, Server() as server:
        if segment.stdout is None or "ready\n" not in segment.stdout:
            sys.exit("Mooncake's segment has not started.")
        store, start = mooncake_store(0), ctypes.addressof(ctypes.c_char.from_buffer(pool.memory))
        store.register_buffer(start, len(pool.memory))
        places, sizes = [start + n * VALUE for n in range(64)], [VALUE] * 32
        theirs = partial(
            pool.measure,
            lambda keys: not any(store.batch_put_from(keys, places[:32], sizes)),
            lambda keys: store.batch_get_into(keys, places[32:], sizes) == sizes,
            lambda keys: store.remove_all(True),
            8,
        )
        contenders: dict[str, Run] = {
            "Mooncake Store, TCP": theirs,
            "rdma-kv, TCP": our_batches(server.url("tcp"), pool, 8),
            "rdma-kv, shm": our_batches(server.url("shm"), pool, 8),
        }
        table(["Put, MiB/s", "Get, MiB/s"], contenders, runs)
        store.close()


def hold_mooncake_segment(_: int) -> None:
    """Is the process that has Mooncake's values, until its input ends."""
    time.sleep(1)
    store = mooncake_store(2048 * MIB)
    print("\nready", flush=True)
    sys.stdin.read()
    store.close()


def compare_fabric(runs: int) -> None:
    """Batches of 8 values over RDMA, beside the fabric by itself."""

    def perftest(program: str) -> float:
        command = [program, "--rdma_cm", "--CPU-freq", "-s", str(VALUE), "-n", "24"]
        with running(*command):
            # Nothing tells when its server listens.
            for _ in range(10):
                time.sleep(0.5)
                client = [*command, os.environ["RDMA_KV_TEST_ADDR"]]
                printed = subprocess.run(client, capture_output=True, text=True).stdout
                if found := re.search(rf"^ *{VALUE} +\d+ +\S+ +(\S+)", printed, re.MULTILINE):
                    return float(found[1])
        sys.exit(printed)

    with Server(rdma=True) as server:
        contenders = {
            "`ib_read_bw` and `ib_write_bw`": lambda: [
                perftest("ib_read_bw"),
                perftest("ib_write_bw"),
            ],
            "rdma-kv, one connection": our_batches(
                server.url("rdma") + "?connections=1", Pool(8), 3
            ),
            "rdma-kv, the default": our_batches(server.url("rdma"), Pool(8), 3),
        }
        table(["Put, MiB/s", "Get, MiB/s"], contenders, runs)
        print(f"\nThe server has copied {server.count('large_value_bytes_copied')} bytes.")


PARTS = {
    "get": compare_gets,
    "lmcache": compare_lmcache,
    "mooncake": compare_mooncake,
    "mooncake-segment": hold_mooncake_segment,
    "rdma": compare_fabric,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    PARTS[arguments.part](arguments.runs)
