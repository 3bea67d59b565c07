// A short session of ioredis, with its default settings. The argument is the port.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

async function main() {
  const db = new Redis(Number(process.argv[2]), "127.0.0.1");
  const values = (results) => results.map(([error, value]) => error ?? value);

  const pipeline = db.pipeline().set("n", 1).incr("n").hset("h", { a: 1 }).hgetall("h");
  assert.deepEqual(values(await pipeline.exec()), ["OK", 2, 1, { a: "1" }]);

  await db.watch("n");
  const transaction = db.multi().incr("n").rpush("l", "x").blpop("l", 0);
  assert.deepEqual(values(await transaction.exec()), [3, 1, ["l", "x"]]);

  const subscriber = db.duplicate();
  await subscriber.subscribe("news");
  const message = once(subscriber, "message");
  assert.equal(await db.publish("news", "hello"), 1);
  assert.deepEqual(await message, ["news", "hello"]);

  const lua = "return cjson.encode({redis.call('INCRBY', KEYS[1], ARGV[1])})";
  db.defineCommand("add", { numberOfKeys: 1, lua });
  assert.deepEqual([await db.add("n", 4), await db.add("n", 1)], ["[7]", "[8]"]);

  await Promise.all([db.quit(), subscriber.quit()]);
  console.log("done");
}

main();
