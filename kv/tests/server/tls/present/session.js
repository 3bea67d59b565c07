// ioredis over TLS. The arguments are the port, and the name of a certificate or nothing.

const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { once } = require("node:events");
const { readFileSync: read } = require("node:fs");
const Redis = require("ioredis");

async function main([port, name]) {
  const identity = name ? { cert: read(`${name}.crt`), key: read(`${name}.key`) } : {};
  const tls = { ca: read("ca.crt"), ...identity };
  const db = new Redis(Number(port), "127.0.0.1", { tls, retryStrategy: null });
  db.on("error", () => {});
  if (!(await db.ping().catch(() => false))) return "refused";

  const value = randomBytes(5_000_000);
  const replies = await Promise.all([db.set("k", value), db.incr("n"), db.getBuffer("k")]);
  assert.deepEqual(replies, ["OK", 1, value]);

  const subscriber = db.duplicate();
  await subscriber.subscribe("news");
  const message = once(subscriber, "message");
  assert.equal(await db.publish("news", "hello"), 1);
  assert.deepEqual(await message, ["news", "hello"]);

  await Promise.all([db.quit(), subscriber.quit()]);
  return "done";
}

main(process.argv.slice(2)).then(console.log);
