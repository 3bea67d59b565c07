"""A short session of valkey-py, with its default settings. The argument is the port."""

import sys

import valkey

db = valkey.Valkey(host="127.0.0.1", port=int(sys.argv[1]))

pipeline = db.pipeline(transaction=False)
pipeline.set("n", 1).incr("n").hset("h", mapping={"a": 1}).hgetall("h").zadd("z", {"m": 1.5})
assert pipeline.execute() == [True, 2, 1, {b"a": b"1"}, 1]


def double(transaction):
    n = int(transaction.get("n"))
    transaction.multi()
    transaction.set("n", 2 * n).zrange("z", 0, -1, withscores=True)


assert db.transaction(double, "n") == [True, [(b"m", 1.5)]]

subscription = db.pubsub()
subscription.psubscribe("news.*")
assert subscription.get_message(timeout=30)["type"] == "psubscribe"
assert db.publish("news.today", "hello") == 1
assert subscription.get_message(timeout=30)["data"] == b"hello"

add = db.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
assert add(keys=["n"], args=[3]) == 7

with db.lock("lock", timeout=60) as lock:
    assert not db.lock("lock").acquire(blocking=False)
    assert lock.extend(60) and db.ttl("lock") > 60
assert not db.exists("lock")
print("done")
