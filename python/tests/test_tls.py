import asyncio
import socket
import ssl
import subprocess

import pytest
from harness import MIB, Server, noise

import rdma_kv
import rdma_kv.asyncio
import rdma_kv.valkey

# With what a URL would take for its own.
PASSWORD = "p&w=%41?"


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """One self-signed certificate, for the server, the client and the authority."""
    folder = tmp_path_factory.mktemp("tls")
    crt, key = folder / "kv.crt", folder / "kv.key"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=kv"
    make += f" -addext subjectAltName=IP:127.0.0.1 -passout pass:{PASSWORD}"
    subprocess.run([*make.split(), "-keyout", key, "-out", crt], check=True, capture_output=True)
    return {"ssl_ca_certs": crt, "ssl_certfile": crt, "ssl_keyfile": key, "ssl_password": PASSWORD}


@pytest.fixture(scope="module")
def url(tls):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = f"--poll-mode sleep --tls-port {port} --tls-key-file-pass {PASSWORD}"
    flags += " --tls-cert-file {ssl_certfile} --tls-key-file {ssl_keyfile}"
    flags += " --tls-ca-cert-file {ssl_ca_certs}"
    with Server(*(word.format(**tls) for word in flags.split())):
        yield f"valkeys://127.0.0.1:{port}"


def test_commands_and_batches(url, tls):
    value = noise(24 * MIB)
    with rdma_kv.Client(f"{url}/1?protocol=3", **tls) as client:
        assert (client.transport, client.address) == ("tls", url)
        client.set("k", value)
        assert client.get("k") == value
        memory = bytearray(len(value))
        assert client.set_from(["copy"], [value]) == [True]
        assert client.get_into(["copy"], [memory]) == [len(value)]
        assert memory == value


def test_asyncio(url, tls):
    async def main():
        async with rdma_kv.asyncio.Client(url.replace("valkeys", "rediss"), **tls) as client:
            return await asyncio.gather(*(client.execute("ECHO", n) for n in range(100)))

    assert asyncio.run(main()) == [b"%d" % n for n in range(100)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sni": "other"}, "not valid for name"),
        ({"sni": "other", "ssl_check_hostname": False}, None),
        ({"ssl_ca_certs": None}, "certificate"),
        ({"ssl_ca_certs": None, "ssl_cert_reqs": ssl.CERT_REQUIRED}, "certificate"),
        ({"ssl_ca_certs": None, "ssl_cert_reqs": ssl.CERT_NONE}, None),
        ({"ssl_certfile": None, "ssl_keyfile": None}, "requires a client certificate"),
        ({"ssl_password": "wrong"}, 'kv.key": the password is wrong'),
    ],
)
def test_each_end_is_verified(url, tls, change, cause):
    if cause is None:
        assert rdma_kv.Client(url, **tls | change).ping()
    else:
        with pytest.raises(rdma_kv.ConnectionError, match=cause):
            rdma_kv.Client(url, **tls | change).ping()


def test_a_keyword_is_never_ignored():
    with pytest.raises(rdma_kv.InvalidError, match="only for valkeys://"):
        rdma_kv.Client("tcp://127.0.0.1:1", ssl_ca_certs="ca.crt")
    with pytest.raises(TypeError, match="'ssl'"):
        rdma_kv.Client("tcp://127.0.0.1:1", ssl=True)


@pytest.mark.parametrize("library", ["valkey", "redis"])
def test_both_libraries_take_our_url(url, tls, library):
    options = {name: str(value) for name, value in tls.items()}
    assert rdma_kv.valkey.from_url(url, library=library, **options).ping()


@pytest.mark.parametrize("library", ["valkey", "redis"])
@pytest.mark.parametrize("scheme", ["valkeys", "rediss"])
def test_both_libraries_check_the_name_unless_told_not_to(url, tls, library, scheme):
    options = {name: str(value) for name, value in tls.items()}
    url = url.replace("valkeys://127.0.0.1", f"{scheme}://localhost")
    with pytest.raises(Exception, match="Hostname mismatch"):
        rdma_kv.valkey.from_url(url, library=library, **options).ping()
    for query in ["ssl_check_hostname=false", "ssl_cert_reqs=none"]:
        assert rdma_kv.valkey.from_url(f"{url}?{query}", library=library, **options).ping()
