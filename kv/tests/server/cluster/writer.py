"""Sets numbered keys with valkey-py's cluster client, until the key `stop` exists.

The arguments are a node's port and the keys' prefix. It prints how many keys it has set.
"""

import sys
import time

from valkey.cluster import ValkeyCluster

MOST_KEYS = 100_000

port, name = sys.argv[1:]
cluster = ValkeyCluster(host="127.0.0.1", port=int(port))
count = 0
while count < MOST_KEYS and not cluster.exists("stop"):
    count += 1
    assert cluster.set(f"{name}:{count}", count) and cluster.set(name, count)
    time.sleep(0.004)
print(count)
