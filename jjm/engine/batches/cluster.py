"""Independent jobs over this machine's cores, or over the workers of a Dask cluster."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from types import GeneratorType
from typing import Any, NamedTuple

from jjm.engine.compiling.runtime import cores
from jjm.errors import InputError

CONNECT_SECONDS = 10
MOST_THREADS = 8  # each holds a Hessian, and Python's lock limits the gain
LEAST_QUEUED = 64  # jobs at the scheduler, so that workers that join later find work


class Lost(NamedTuple):
    """In place of the result of a job that was on one dying worker after another."""

    reason: str


@contextmanager
def connect(client: Any) -> Iterator[Any]:
    """A Dask client for a scheduler's address. A client, or None for this machine, passes through."""
    if not isinstance(client, str):
        if client is not None and not hasattr(client, "submit"):
            raise InputError(f"client must be a Dask client or a scheduler's address, not {client!r}")
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install jjm with its `dask` extra") from None
    if not client.strip():  # Dask would start a cluster of its own
        raise InputError("the scheduler's address is empty")
    try:
        connected = Client(client, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at '{client}': {error}") from None
    with connected:
        yield connected


def spread(
    function: Callable[[Any], Any], jobs: Iterable[Any], client: Any = None, *, threads: int | None = None
) -> Iterator[tuple[int, Any]]:
    """The number and result of each job, as they finish. A generator function gives a result for each yield.

    Dask gives the job of a worker that dies to another. One that keeps killing workers comes back as `Lost`.
    """
    if client is None:
        return _over_threads(function, jobs, threads or min(cores(), MOST_THREADS))
    return _over_workers(function, jobs, client)


def _results(function: Callable[[Any], Any], job: Any) -> Iterator[Any]:
    result = function(job)
    return result if isinstance(result, GeneratorType) else iter([result])


def _all_results(function: Callable[[Any], Any], job: Any) -> list[Any]:
    return list(_results(function, job))


def _over_threads(
    function: Callable[[Any], Any], jobs: Iterable[Any], count: int
) -> Iterator[tuple[int, Any]]:
    arrivals: SimpleQueue[Any] = SimpleQueue()
    numbered, taking, stop = enumerate(jobs), threading.Lock(), threading.Event()

    def work() -> None:
        while not stop.is_set():
            with taking:
                number, job = next(numbered, (None, None))
            if number is None:
                return
            for result in _results(function, job):
                arrivals.put((number, result))
                if stop.is_set():
                    return

    with ThreadPoolExecutor(count) as pool:
        try:
            for _ in range(count):
                pool.submit(work).add_done_callback(arrivals.put)
            while count:
                if isinstance(arrival := arrivals.get(), tuple):
                    yield arrival
                else:
                    arrival.result()  # a thread has ended; this raises what it raised
                    count -= 1
        finally:
            stop.set()


class _Parcel:
    """Hides a job from Dask, which would otherwise take it apart in search of futures."""

    def __init__(self, function: Callable[[Any], Any], job: Any) -> None:
        self.function, self.job = function, job

    def __call__(self) -> list[Any]:
        return _all_results(self.function, self.job)


def _over_workers(
    function: Callable[[Any], Any], jobs: Iterable[Any], client: Any
) -> Iterator[tuple[int, Any]]:
    from concurrent.futures import CancelledError
    from uuid import uuid4

    from distributed import KilledWorker, as_completed

    numbered, waiting = enumerate(jobs), dict[Any, int]()
    finished = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for number, job in islice(numbered, count):
            future = client.submit(_Parcel(function, job), key=f"jjm-{uuid4().hex}")
            waiting[future] = number
            finished.add(future)

    try:
        submit(max(LEAST_QUEUED, 2 * sum(client.nthreads().values())))
        for future in finished:
            number = waiting.pop(future)
            try:
                results = future.result()
            except KilledWorker:
                results = [Lost("every worker that took this job died; they may need more memory")]
            except CancelledError as error:
                raise InputError(f"the Dask scheduler was lost, or the job was cancelled: {error}") from None
            submit(1)
            yield from ((number, result) for result in results)
    finally:
        for future in waiting:
            future.release()
