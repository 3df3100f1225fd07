"""Independent jobs over this machine's cores, or over the workers of a Dask cluster."""

import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, NamedTuple

from jjm.engine.batches.dispatch import Dispatcher
from jjm.engine.batches.dispatch import Lost as Lost
from jjm.engine.compiling import devices
from jjm.engine.compiling.runtime import cores
from jjm.engine.optimising.search import Progress
from jjm.errors import InputError

CONNECT_SECONDS = 10
MOST_THREADS = 8  # each holds a Hessian, and Python's lock limits the gain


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


class Workers(NamedTuple):
    threads: int  # in all
    sharers: int  # the most on one machine, whose jobs share its device
    accelerated: bool


def workers_of(client: Any, device: str | None) -> Workers:
    """What a cluster has at present. One that has no workers yet counts as one thread."""
    by_host = Counter[str]()
    for address, threads in client.nthreads().items():
        by_host[address.rpartition(":")[0]] += threads
    accelerated = device == "gpu"
    if device is None and by_host:
        answers = client.run(devices.is_accelerator, on_error="ignore")
        accelerated = bool(answers) and all(answers.values())
    return Workers(max(by_host.total(), 1), max(by_host.values(), default=1), accelerated)


def spread(
    function: Callable[[Any], Any],
    jobs: Iterable[Any],
    client: Any = None,
    *,
    threads: int | None = None,
    report: Progress | None = None,
) -> Generator[tuple[int, Any]]:
    """The number and result of each job, as they finish. A generator function gives a result for each yield.

    The job of a worker that dies begins again on another, so what it had yielded comes again. One that keeps
    killing workers comes back as `Lost`. `report` is told when a cluster keeps the jobs waiting.
    """
    if client is None:
        return _over_threads(function, jobs, threads or min(cores(), MOST_THREADS))
    return Dispatcher(function, jobs, client, report).results()


def _over_threads(
    function: Callable[[Any], Any], jobs: Iterable[Any], count: int
) -> Generator[tuple[int, Any]]:
    arrivals: SimpleQueue[Any] = SimpleQueue()
    numbered, taking, stop = enumerate(jobs), threading.Lock(), threading.Event()
    # A thread may work on while its last result is being saved, but gets no further ahead than that.
    room = threading.Semaphore(count)

    def work() -> None:
        while not stop.is_set():
            with taking:
                number, job = next(numbered, (None, None))
            if number is None:
                return
            outcome = function(job)
            for result in outcome if isinstance(outcome, Generator) else [outcome]:
                room.acquire()
                arrivals.put((number, result))
                if stop.is_set():
                    return

    with ThreadPoolExecutor(count) as pool:
        try:
            for _ in range(count):
                pool.submit(work).add_done_callback(arrivals.put)
            running = count
            while running:
                arrival = arrivals.get()
                if isinstance(arrival, tuple):
                    yield arrival
                    room.release()
                else:
                    arrival.result()  # a thread has ended; this raises what it raised
                    running -= 1
        finally:
            stop.set()
            room.release(2 * count)
