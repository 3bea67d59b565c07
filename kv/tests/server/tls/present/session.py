"""valkey-py over TLS. The arguments are the port, and the name of a certificate or nothing."""

import sys

import valkey

port, name = sys.argv[1:]
identity = f"&ssl_certfile={name}.crt&ssl_keyfile={name}.key" if name else ""
db = valkey.from_url(f"valkeys://localhost:{port}?ssl_ca_certs=ca.crt{identity}")
try:
    db.ping()
except valkey.ConnectionError:
    print("refused")
    sys.exit()

value = bytes(range(256)) * 20_000
assert db.pipeline().set("k", value).incr("n").get("k").execute() == [True, 1, value]

subscription = db.pubsub()
subscription.subscribe("news")
assert subscription.get_message(timeout=30)["type"] == "subscribe"
assert db.publish("news", "hello") == 1
assert subscription.get_message(timeout=30)["data"] == b"hello"
print("done")
