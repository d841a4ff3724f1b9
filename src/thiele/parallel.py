"""This module spreads jobs over the machine's cores, in worker processes that never outlive the command."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context, parent_process
from multiprocessing.connection import Connection, wait
from typing import TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")

_GRACE = 2  # seconds for a stopped worker to remove a half-written file


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _stop_with_parent(stop: Connection) -> None:
    """Wait until the parent dies or writes to `stop`, and then end this worker."""
    parent = parent_process()
    assert parent is not None
    wait([parent.sentinel, stop])
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE)
    os._exit(1)


def _start_worker(stop: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then stops every worker.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    threading.Thread(target=_stop_with_parent, args=(stop,), daemon=True).start()


def _work_or_leave(work: Callable[[Job], Done], job: Job) -> Done:
    try:
        return work(job)
    except SystemExit:  # The pool would catch this, and hand the worker its next job.
        os._exit(1)


def in_processes(work: Callable[[Job], Done], jobs: Sequence[Job], least: int) -> list[Done]:
    """Return `work(job)` for each job, in order. Fewer than `least` jobs are done here, as that is quicker."""
    if len(jobs) < least or cores() == 1:
        return [work(job) for job in jobs]
    # The first job warms the grammar and the tables, which a fork then inherits.
    first, rest = work(jobs[0]), jobs[1:]
    context = get_context("fork" if sys.platform == "linux" else "spawn")
    stop, stopper = context.Pipe(duplex=False)
    with stop, stopper, ProcessPoolExecutor(min(cores(), len(rest)), context, _start_worker, (stop,)) as pool:
        try:
            chunk = max(len(rest) // (16 * cores()), 1)
            return [first, *pool.map(partial(_work_or_leave, work), rest, chunksize=chunk)]
        except BrokenExecutor:
            raise ChildProcessError("a worker process was killed, perhaps for want of memory") from None
        except BaseException:
            stopper.send_bytes(b"stop")
            raise
