"""Signals, forks, exits and other users, each in an interpreter of its own."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest
from harness import Server


def start(script, *args, wrapper=()):
    prelude = "import os, sys, rdma_kv\nurl = sys.argv[1]\n"
    command = [*wrapper, sys.executable, "-u", "-c", prelude + textwrap.dedent(script), *args]
    return subprocess.Popen(command, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def output(script, *args, wrapper=()):
    with start(script, *args, wrapper=wrapper) as child:
        printed = child.communicate(timeout=100)[0]
    assert child.returncode == 0
    return printed


def test_ctrl_c_ends_every_kind_of_wait_and_the_client_goes_on(server, url):
    script = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        client, pool = rdma_kv.Client(url), bytearray(5)
        client.register(pool)
        client.set("k", "value")
        print("ready")
        input()
        for call in (lambda: client.get("k"), lambda: client.get_into(["k"], [pool])):
            try:
                print("waiting")
                call()
            except KeyboardInterrupt:
                print("interrupted")
        input()
        print(client.get("k"), bytes(pool), client.get_into(["k"], [pool]))
    """
    with start(script, url) as child:
        assert child.stdout.readline() == "ready\n"
        server.pause()
        print(file=child.stdin, flush=True)
        for _ in range(2):
            assert child.stdout.readline() == "waiting\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "interrupted\n"
        server.resume()
        assert child.communicate("\n")[0] == f"b'value' {bytes(5)} [5]\n"


def test_a_forked_child_gets_a_clear_error_and_the_parent_goes_on(url, transport):
    script = """
        client, pool = rdma_kv.Client(url), bytearray(b"ab")
        registration = client.register(pool)
        if os.fork() == 0:
            fresh = lambda: rdma_kv.Client(url).set_from(["child"], [b"x"])
            for call in (client.ping, lambda: client.get_into(["k"], [pool]), fresh):
                try:
                    print(call())
                except rdma_kv.ForkError as error:
                    print(str(error).partition(":")[0])
            registration.close()
            client.close()
            sys.exit()
        print(os.wait()[1], client.set_from(["k"], [pool]), client.get("k"))
    """
    inherited = "this client was made before a fork"
    refusal = "RDMA cannot be used in a child that was forked after its parent had used it"
    fresh = refusal if transport == "rdma" else "[True]"
    assert output(script, url).splitlines() == [inherited, inherited, fresh, "0 [True] b'ab'"]


def test_the_interpreter_exits_while_threads_are_in_calls(local):
    script = """
        import threading, time
        client, pool = rdma_kv.Client(url), bytearray(8 << 20)
        client.register(pool)
        client.set_from(["k"], [pool])
        def load():
            while True:
                client.get_into(["k"], [pool])
        for work in (load, lambda: client.execute("BLPOP", "l", 0)):
            threading.Thread(target=work, daemon=True).start()
        time.sleep(0.2)
        print("bye")
    """
    assert output(script, local.url("shm")) == "bye\n"


REGISTER = """
    import warnings
    warnings.showwarning = lambda message, *_: print(message)
    client, pool = rdma_kv.Client(url), bytearray(b"ab__")
    registration = client.register(pool)
    client.set_from(["k"], [registration[:2]])
    client.get_into(["k"], [registration[2:]])
    print(pool.decode(), client.stats().direct_bytes)
"""


@pytest.mark.rdma
@pytest.mark.guest
def test_over_shm_only_a_server_of_the_same_user_and_namespace_reaches_a_pool():
    with Server("--shmsocketperm", "777") as server:
        url = server.url("shm")
        server.folder.chmod(0o777)
        as_nobody = "\n    import warnings; os.setuid(65534)" + REGISTER
        assert output(as_nobody, url).endswith("it runs as another user\nabab 0\n")
        apart = ["unshare", "--pid", "--fork"]
        assert output(REGISTER, url, wrapper=apart).endswith("another PID namespace\nabab 0\n")


@pytest.mark.rdma
@pytest.mark.guest
@pytest.mark.parametrize(("scope", "ending"), [("1", "abab 4\n"), ("2", "_readv\nabab 0\n")])
def test_yama_is_asked_to_let_the_server_in(monkeypatch, tmp_path, scope, ending):
    # Without this capability, root is bound by Yama as any user is.
    wrapper = ["setpriv", "--bounding-set=-sys_ptrace"]
    bound = tmp_path / "server"
    bound.write_text(f'#!/bin/sh\nexec {" ".join(wrapper)} {os.environ["RDMA_KV_SERVER"]} "$@"\n')
    bound.chmod(0o755)
    monkeypatch.setenv("RDMA_KV_SERVER", str(bound))
    setting = Path("/proc/sys/kernel/yama/ptrace_scope")
    setting.write_text(scope)
    try:
        with Server() as server:
            assert output(REGISTER, server.url("shm"), wrapper=wrapper).endswith(ending)
            if scope == "1":
                # A second server gets copies, and takes nothing from the first.
                script = REGISTER + "    rdma_kv.Client(sys.argv[2]).register(pool)\n"
                script += "    print(client.get_into(['k'], [pool]), client.stats().direct_bytes)"
                with Server() as second:
                    printed = output(script, server.url("shm"), second.url("shm"), wrapper=wrapper)
                assert printed.endswith("_readv\n[2] 6\n")
    finally:
        setting.write_text("0")


@pytest.mark.rdma
def test_a_pool_beyond_the_locked_memory_limit_is_an_error_that_names_it():
    script = """
        client = rdma_kv.Client(url)
        try:
            client.register(bytearray(64 << 20))
        except rdma_kv.RegistrationError as error:
            print(error, client.set_from(["k"], [b"v"]))
    """
    wrapper = ["prlimit", f"--memlock={32 << 20}"]
    if os.geteuid() == 0:
        wrapper = ["setpriv", "--bounding-set=-ipc_lock", *wrapper]
    with Server(rdma=True) as server:
        printed = output(script, server.url("rdma"), wrapper=wrapper)
    assert printed.endswith("limit is 32 MiB (raise it with ulimit -l) [True]\n")
