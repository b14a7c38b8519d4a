"""Where jobs run: here, in local processes, or on an executor that the user brings."""

import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import cloudpickle
import loky
from threadpoolctl import ThreadpoolController

from hazardzoo.errors import HazardzooError

# A task is told how many cores it may use.
type Task = Callable[[int], Any]
type Outcomes = Generator[tuple[int, Any]]

_ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_IDLE_SECONDS = 300
# PyTensor's compiler and Python's warning filters are not safe between threads.
_ONE_TASK_A_PROCESS = threading.RLock()
_IDLE_WORKERS: list[Any] = []


class Pool(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any: ...


# A number counts local processes, and None gives one to each core.
type Executor = Pool | int | None


class Failure(NamedTuple):
    """Why a task gave no result."""

    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        plain = isinstance(error, HazardzooError)
        return cls(str(error) if plain else f"{type(error).__name__}: {error}")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Our matrices are small: more BLAS threads cost time, and make results vary by machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _attempt(task: Task, cores: int) -> Any:
    """Run a task in silence: the caller reads the diagnostics, and warns once for all."""
    with _ONE_TASK_A_PROCESS, warnings.catch_warnings(), one_blas_thread():
        warnings.simplefilter("ignore")
        try:
            return task(cores)
        except Exception as error:
            return Failure.of(error)


def _attempt_pickled(task: bytes, cores: int = 1) -> Any:
    return _attempt(cloudpickle.loads(task), cores)


def _attempt_on_dask(task: bytes) -> Any:
    from distributed import get_worker

    return _attempt(cloudpickle.loads(task), get_worker().state.nthreads)


def _is_dask(executor: object) -> bool:
    return any(kind.__module__ == "distributed.client" for kind in type(executor).__mro__)


def check_executor(executor: Any) -> None:
    counted = isinstance(executor, Integral) and not isinstance(executor, bool)
    if not (executor is None or hasattr(executor, "submit") or (counted and executor >= 1)):
        raise HazardzooError(
            "`executor` must be a number of local processes (1 for this one), a "
            f"distributed.Client, or a concurrent.futures.Executor, not {executor!r}."
        )


def outcomes(tasks: Sequence[Task], executor: Any) -> Outcomes:
    """Yield each task's position with its result or `Failure`, as they finish."""
    if _is_dask(executor):
        return _on_dask(tasks, executor)
    if hasattr(executor, "submit"):
        return _on_executor(tasks, executor)
    cores = loky.cpu_count()
    workers = min(executor or cores, cores, len(tasks))
    if workers <= 1:
        return ((i, _attempt(task, cores)) for i, task in enumerate(tasks))
    return _on_processes(tasks, workers, cores // workers)


def _result(future: futures.Future[Any]) -> Any:
    try:
        return future.result()
    except (Exception, futures.CancelledError) as error:
        return Failure.of(error)


def _on_executor(tasks: Sequence[Task], executor: Pool) -> Outcomes:
    sent = {executor.submit(_attempt_pickled, cloudpickle.dumps(t)): i for i, t in enumerate(tasks)}
    try:
        for future in futures.as_completed(list(sent)):
            yield sent.pop(future), _result(future)
    finally:
        for future in sent:
            future.cancel()


def _on_dask(tasks: Sequence[Task], client: Any) -> Outcomes:
    """Dask itself gives a lost worker's tasks to the others."""
    from distributed import as_completed

    pickled = enumerate(map(cloudpickle.dumps, tasks))
    sent = {client.submit(_attempt_on_dask, task, pure=False): i for i, task in pickled}
    try:
        for future in as_completed(list(sent)):
            yield sent.pop(future), _result(future)
    finally:
        if sent:
            client.cancel(list(sent))


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _worker() -> Any:
    """Return a pool of one process, so that a crash takes no other task with it."""
    if _IDLE_WORKERS:
        return _IDLE_WORKERS.pop()
    # loky replaces a worker that has grown, as compiling makes it do. No task is lost.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped)", module="loky")
    return loky.ProcessPoolExecutor(
        1, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts, env=_ONE_THREAD
    )


def _on_processes(tasks: Sequence[Task], workers: int, cores: int) -> Outcomes:
    waiting, crashed = deque(range(len(tasks))), set()
    running: dict[Any, tuple[int, Any]] = {}

    def start_more() -> None:
        while waiting and len(running) < workers:
            worker = _worker()
            try:
                # loky's own pickler cannot send a PyMC model.
                future = worker.submit(
                    _attempt_pickled, cloudpickle.dumps(tasks[waiting[0]]), cores
                )
            except loky.BrokenProcessPool:
                continue  # It was killed while idle.
            running[future] = (waiting.popleft(), worker)

    try:
        start_more()
        while running:
            future = next(futures.as_completed(running))
            i, worker = running.pop(future)
            died = isinstance(future.exception(), loky.BrokenProcessPool)
            if not died:
                _IDLE_WORKERS.append(worker)
            elif i not in crashed:
                crashed.add(i)
                waiting.append(i)
                start_more()
                continue
            start_more()
            lost = Failure("Its process died twice, perhaps for want of memory.")
            yield i, lost if died else _result(future)
    finally:
        for _, worker in running.values():
            worker.shutdown(wait=False, kill_workers=True)
