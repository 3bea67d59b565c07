"""Servers for the tests and the benchmarks, on loopback and on this host's own device."""

import contextlib
import json
import os
import random
import re
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

MIB = 1 << 20


def noise(length: int, seed: int = 0) -> bytes:
    return random.Random(length + seed).randbytes(length)


def snippets(page: str, language: str, url: str) -> list[str]:
    """The blocks of a page of the manual, for a server at `url`."""
    text = (Path(__file__).parents[2] / page).read_text()
    blocks = re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return [re.sub(r"rdma://[^\s\"]+", url, block) for block in blocks]


def config(stack: str, url: str) -> Any:
    """The manual's JSON for a stack."""
    (block,) = (it for it in snippets("docs/llm.md", "json", url) if f"rdma_kv.{stack}" in it)
    return json.loads(block)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Server:
    """Ours, from RDMA_KV_SERVER, or Valkey's, from the build in RDMA_KV_VALKEY."""

    def __init__(self, *flags: str, rdma: bool = False, valkey: bool = False) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        self.port = free_port()
        if valkey:
            self._command = [f"{os.environ['RDMA_KV_VALKEY']}/src/valkey-server"]
        else:
            self._command = [os.environ["RDMA_KV_SERVER"], "--shmsocket", "shm"]
        self._command += ["--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self._command += ["--unixsocket", "unix", "--rdma-port", str(self.port if rdma else 0)]
        if rdma:
            self._command += ["--rdma-bind", os.environ["RDMA_KV_TEST_ADDR"]]
            self._command += ["--protected-mode", "no"]
        self._command += flags
        self.start()

    def start(self) -> None:
        with (self.folder / "log").open("a") as log:
            self._process = subprocess.Popen(self._command, cwd=self.folder, stdout=log, stderr=log)
        deadline = time.monotonic() + 60
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                if self.ask("PING"):
                    return
            except OSError:
                time.sleep(0.01)
        raise RuntimeError((self.folder / "log").read_text())

    def url(self, transport: str, credentials: str = "") -> str:
        if transport in ("shm", "unix"):
            return f"{transport}://{credentials}{self.folder / transport}"
        host = os.environ["RDMA_KV_TEST_ADDR"] if transport == "rdma" else "127.0.0.1"
        return f"{transport}://{credentials}{host}:{self.port}"

    def ask(self, line: str) -> str:
        with socket.create_connection(("127.0.0.1", self.port), timeout=60) as connection:
            connection.sendall(f"{line}\r\nQUIT\r\n".encode())
            return connection.makefile(errors="replace").read().removesuffix("+OK\n")

    def count(self, field: str) -> int:
        """A number in INFO."""
        return int(self.ask("INFO").partition(f"\n{field}:")[2].split()[0])

    def pause(self) -> None:
        self._process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self._process.pid, os.WSTOPPED)

    def resume(self) -> None:
        self._process.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._folder.cleanup()


class Cluster(contextlib.ExitStack):
    """Three primaries, and perhaps a replica of the first. None is ever taken for failed."""

    SHARES = ((0, 5460), (5461, 10922), (10923, 16383))

    def __init__(self, *, has_replica: bool = False) -> None:
        super().__init__()
        self.nodes: list[Server] = []
        try:
            self._form(3 + has_replica)
        except BaseException:
            self.close()
            raise

    def _form(self, count: int) -> None:
        buses: list[int] = []
        for index in range(count):
            buses.append(free_port())
            flags = ["--cluster-enabled", "yes", "--cluster-port", str(buses[-1])]
            flags += ["--cluster-node-timeout", "60000", "--repl-diskless-sync-delay", "0"]
            node = self.enter_context(Server(*flags, "--poll-mode", "sleep"))
            node.ask(f"CLUSTER SET-CONFIG-EPOCH {index + 1}")
            for first, last in self.SHARES[index : index + 1]:
                node.ask(f"CLUSTER ADDSLOTSRANGE {first} {last}")
            for other, bus in zip(self.nodes, buses, strict=False):
                node.ask(f"CLUSTER MEET 127.0.0.1 {other.port} {bus}")
            self.nodes.append(node)
        ids = [node.ask("CLUSTER MYID").split()[1] for node in self.nodes]
        self.await_(
            lambda: all(it in node.ask("CLUSTER NODES") for node in self.nodes for it in ids)
        )
        for replica in self.nodes[3:]:
            replica.ask(f"CLUSTER REPLICATE {ids[0]}")
        self.await_(lambda: all("link_status:up" in it.ask("INFO") for it in self.nodes[3:]))
        self.await_(lambda: all("state:ok" in it.ask("CLUSTER INFO") for it in self.nodes))

    @staticmethod
    def await_(condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "the cluster has not settled"
            time.sleep(0.02)
