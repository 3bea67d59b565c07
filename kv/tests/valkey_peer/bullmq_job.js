// A BullMQ job that is delayed, fails once, and succeeds after a backoff. The argument is the port.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Queue, QueueEvents, Worker } = require("bullmq");

const DELAY = 300;
const BACKOFF = 200;

function fail(error) {
  console.error(error);
  process.exit(1);
}

async function main() {
  const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };
  const starts = [];
  const double = async (job) => {
    starts.push(Date.now());
    if (starts.length === 1) throw new Error("the first attempt fails");
    return 2 * job.data.n;
  };
  const queue = new Queue("sums", { connection });
  // It reads the queue's stream of events, from the start.
  const events = new QueueEvents("sums", { connection, lastEventId: "0" });
  const worker = new Worker("sums", double, { connection });
  const parts = [worker, events, queue];
  parts.forEach((part) => part.on("error", fail));

  const seen = [];
  for (const name of ["delayed", "active", "failed", "completed"]) {
    events.on(name, () => seen.push(name));
  }
  const completed = once(events, "completed");
  const options = { delay: DELAY, attempts: 2, backoff: { type: "fixed", delay: BACKOFF } };
  const { id, timestamp } = await queue.add("double", { n: 21 }, options);
  const [{ jobId, returnvalue }] = await completed;

  assert.deepEqual([jobId, returnvalue], [id, 42]);
  assert.deepEqual(seen, ["delayed", "active", "delayed", "active", "completed"]);
  assert.ok(starts[0] >= timestamp + DELAY && starts[1] >= starts[0] + BACKOFF, String(starts));
  const job = await queue.getJob(id);
  assert.deepEqual([await job.getState(), job.attemptsMade], ["completed", 2]);
  assert.match(job.stacktrace[0], /the first attempt fails/);

  for (const part of parts) await part.close();
  console.log("done");
}

main().catch(fail);
