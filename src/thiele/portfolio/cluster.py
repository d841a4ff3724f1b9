"""This module values batches on a Dask cluster. Each worker is sent the job once, with its tables and scenarios.

A Dask worker shuts down if it cannot unpickle a task. So a task holds only bytes and a function that is sent whole,
and a worker that lacks thiele can answer that it does. Workers need no files.
"""

import logging
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from typing import TYPE_CHECKING

from thiele.errors import error
from thiele.limits import guarded
from thiele.parallel import cores
from thiele.portfolio.batch import Job, Valued, value_batch
from thiele.portfolio.extract import Prepared
from thiele.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

Answer = bytes | str  # a pickled result, or why the worker cannot give one

_PATIENCE = 10  # seconds, to reach the scheduler
_WORKER_PATIENCE = 120  # seconds with no worker at all


@lru_cache(maxsize=2)
def _job(packed: bytes) -> Job:
    job: Job = pickle.loads(packed)
    return job


def value_packed(job: bytes, batch: bytes) -> bytes:
    """Value a pickled list of batches on a worker, and return the pickled results."""
    with guarded():
        return pickle.dumps([value_batch(_job(job), each) for each in pickle.loads(batch)])


def _portable_task() -> Callable[[str, str, bytes], Answer]:
    """Return the task. Dask sends a nested function's code, where for any other it sends a name to import."""

    def value_on_worker(version: str, job_name: str, batch: bytes) -> Answer:
        try:
            if (own_version := import_module("thiele").__version__) != version:
                return f"has thiele {own_version}, and this is {version}"
            module = import_module("thiele.portfolio.cluster")
        except ImportError as problem:
            return f"cannot import thiele: {problem}"
        job = import_module("distributed").get_worker().plugins[job_name].packed
        return bytes(module.value_packed(job, batch))

    return value_on_worker


@contextmanager
def _on_every_worker(client: "Client", job: Job) -> Iterator[str]:
    """Keep the job on each worker, and give its name there. As a plugin, it also reaches a worker that joins later."""
    import distributed

    class HeldJob(distributed.WorkerPlugin):
        def __init__(self, packed: bytes) -> None:
            self.packed = packed

    name = f"thiele-{uuid.uuid4().hex}"
    try:
        try:
            client.register_plugin(HeldJob(pickle.dumps(job)), name=name)
        except OSError as problem:
            raise error(None, f"the cluster could not take the job: {problem}", "check its workers' logs") from None
        yield name
    finally:
        with suppress(OSError, ValueError, KeyError):  # The cluster may be gone, or a worker may never have had it.
            client.unregister_worker_plugin(name)


def _answer(client: "Client", future: "Future[Answer]") -> Answer:
    """Wait for a task for as long as the cluster has workers."""
    import distributed

    idle = 0
    while idle < _WORKER_PATIENCE:
        try:
            return future.result(timeout=5)
        except TimeoutError:
            idle = 0 if client.nthreads() else idle + 5
        except (distributed.KilledWorker, distributed.CancelledError, OSError, ImportError) as problem:
            raise error(None, f"the cluster could not value a batch: {problem}", "check its workers' logs") from None
    raise error(None, f"the cluster has had no worker for {idle} seconds", "start one with `dask worker`")


def _result(client: "Client", future: "Future[Answer]") -> list[Valued]:
    answer = _answer(client, future)
    if isinstance(answer, str):
        raise error(None, f"a worker {answer}", f"install thiele {__version__} on every worker")
    valued: list[Valued] = pickle.loads(answer)
    return valued


def on_cluster(address: str, job: Job, prepared: Iterable[Prepared]) -> Iterator[tuple[Prepared, list[Valued]]]:
    """Yield each batch with its results, in order. Each worker has only a few in hand, and Dask reruns a lost one."""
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
            target: str | distributed.LocalCluster = address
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
        task, name = _portable_task(), stack.enter_context(_on_every_worker(client, job))
        waiting: deque[tuple[Prepared, Future[Answer]]] = deque()
        for each in prepared:
            waiting.append((each, client.submit(task, __version__, name, pickle.dumps(each.batches), pure=False)))
            while len(waiting) > 2 * max(sum(client.nthreads().values()), 1):
                done, future = waiting.popleft()
                yield done, _result(client, future)
        while waiting:
            done, future = waiting.popleft()
            yield done, _result(client, future)
