"""An RQ job that is delayed, fails once, and succeeds when retried. The argument is the port."""

import sys
import time
from datetime import timedelta

from redis import Redis
from rq import Queue, Retry, Worker, get_current_job
from rq.results import Result

DELAY = timedelta(seconds=2)


def double(n):
    """Runs in a process that the worker forks."""
    if get_current_job().connection.rpush("starts", time.time()) == 1:
        raise RuntimeError("the first attempt fails")
    return 2 * n


db = Redis(host="127.0.0.1", port=int(sys.argv[1]))
queue = Queue("sums", connection=db)
enqueued = time.time()
job = queue.enqueue_in(DELAY, "__main__.double", 21, retry=Retry(max=1))
assert job.get_status() == "scheduled"
assert queue.scheduled_job_registry.get_job_ids() == [job.id]

worker = Worker([queue], connection=db)
worker.work(with_scheduler=True, max_jobs=2, max_idle_time=30, logging_level="CRITICAL")

assert job.get_status() == "finished"
# Results are kept in a stream.
result = job.latest_result(timeout=30)
assert (result.type, result.return_value) == (Result.Type.SUCCESSFUL, 42)
first, second = map(float, db.lrange("starts", 0, -1))
# RQ rounds the time at which a job is due down to a second.
assert enqueued + DELAY.seconds - 1 <= first <= second
assert queue.finished_job_registry.get_job_ids() == [job.id]
print("done")
