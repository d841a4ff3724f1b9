"""Running batches on Dask distributed. Each task carries the compiled contract, so workers need no files."""

import logging
import pickle
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

from thiele.errors import error
from thiele.parallel import cores
from thiele.portfolio.batch import Batch, Job, Valued, value_batch
from thiele.portfolio.cells import Prepared
from thiele.version import __version__

_PATIENCE = 10  # seconds, to reach the scheduler
_WORKER_PATIENCE = 120  # seconds with no worker at all


@lru_cache(maxsize=2)
def _job(packed: bytes) -> Job:
    job: Job = pickle.loads(packed)
    return job


def _task(version: str, packed: bytes, batch: Batch) -> Valued:
    if version != __version__:
        raise error(None, f"a worker has thiele {__version__}, and this is {version}", "install the same on all")
    return value_batch(_job(packed), batch)


def _result(client: Any, future: Any) -> Valued:
    import distributed

    idle = 0
    while True:
        try:
            found: Valued = future.result(timeout=5)
        except TimeoutError:
            idle = 0 if client.nthreads() else idle + 5
            if idle >= _WORKER_PATIENCE:
                raise error(
                    None, f"the cluster has had no worker for {idle} seconds", "start one with `dask worker`"
                ) from None
        except (distributed.KilledWorker, distributed.CancelledError, OSError, ImportError) as problem:
            raise error(None, f"the cluster could not value a batch: {problem}", "check its workers' logs") from None
        else:
            return found


def on_cluster(address: str, job: Job, prepared: Iterable[Prepared]) -> Iterator[tuple[Prepared, Valued]]:
    """In order, with only a few batches in flight for each worker. Dask runs a lost one again."""
    try:
        import dask.config
        import distributed
    except ImportError:
        raise error(
            None, "a scheduler needs Dask, which is not installed", "install thiele with its `dask` extra"
        ) from None
    with ExitStack() as stack:
        # A batch is large on purpose, and is sent only once.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GB"}))
        try:
            target: Any = address
            if address == "local":
                # With no address for its web server, the scheduler would contend for one fixed port.
                web = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
                options = {"threads_per_worker": 1, "silence_logs": logging.CRITICAL, **web}
                target = stack.enter_context(distributed.LocalCluster(n_workers=cores(), host="127.0.0.1", **options))
            client = stack.enter_context(distributed.Client(target, timeout=_PATIENCE, set_as_default=False))
        except (OSError, ValueError, TypeError) as problem:
            raise error(
                None,
                f"cannot reach a Dask scheduler at {address}: {problem}",
                "give an address such as tcp://HOST:8786, or `local`",
            ) from None
        packed, waiting = pickle.dumps(job), deque[tuple[Prepared, Any]]()
        for each in prepared:
            waiting.append((each, client.submit(_task, __version__, packed, each.batch, pure=False)))
            while len(waiting) > 2 * max(sum(client.nthreads().values()), 1):
                done, future = waiting.popleft()
                yield done, _result(client, future)
        while waiting:
            done, future = waiting.popleft()
            yield done, _result(client, future)
