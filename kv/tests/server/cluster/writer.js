// Sets numbered keys with ioredis's cluster client, until the key `stop` exists.
//
// The arguments are a node's port and the keys' prefix. It prints how many keys it has set.

const assert = require("node:assert/strict");
const { setTimeout } = require("node:timers/promises");
const { Cluster } = require("ioredis");

const MOST_KEYS = 100_000;

async function main() {
  const [port, name] = process.argv.slice(2);
  const cluster = new Cluster([{ host: "127.0.0.1", port: Number(port) }]);
  let count = 0;
  while (count < MOST_KEYS && !(await cluster.exists("stop"))) {
    count += 1;
    assert.equal(await cluster.set(`${name}:${count}`, count), "OK");
    assert.equal(await cluster.set(name, count), "OK");
    await setTimeout(4);
  }
  cluster.disconnect();
  console.log(String(count));
}

main();
