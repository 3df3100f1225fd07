"""Jobs on a Dask cluster, whose workers may die or never come.

Dask blames a worker's death on every job that was assigned to it, and gives them all up together. So a job
notes at the scheduler that it has begun. If Dask starts it a second time, it was running when its worker
died, and it returns at once to say so. Only a job that also dies with the cluster to itself is given up.
"""

import os
import pickle
import sys
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from time import monotonic, sleep
from typing import Any, NamedTuple
from uuid import uuid4

from jjm.engine.optimising.search import Progress
from jjm.errors import InputError

LEAST_QUEUED = 64  # jobs at the scheduler, so that workers that join later find work
DEATHS = 2  # after so many a job runs alone
POLL_SECONDS = 0.1
NOTICE_SECONDS = 10.0  # between lines that say that there are no workers
QUIET_SECONDS = 120.0  # between lines that say that the workers have returned nothing
FIRST_WAIT, LATER_WAIT = 3600.0, 300.0  # seconds without a worker: a site's queue may delay the first
WAIT_VARIABLE = "JJM_WORKER_WAIT"


class Lost(NamedTuple):
    """In place of the result of a job that killed one worker after another."""

    reason: str


class _Parcel:
    """Hides a job from Dask, which would otherwise take it apart in search of futures."""

    def __init__(self, function: Callable[[Any], Any], job: Any, number: int, key: str, queue: str) -> None:
        self.function, self.job, self.number, self.key, self.queue = function, job, number, key, queue

    def __call__(self) -> list[Any] | None:
        """The results that were not sent on the way, or None if an earlier attempt died."""
        from distributed import Event, Queue, get_client

        client = get_client()
        begun = Event(self.key, client)
        if begun.is_set():
            return None
        begun.set()
        outcome = self.function(self.job)
        if not isinstance(outcome, Generator):
            return [outcome]
        queue = Queue(self.queue, client)
        try:
            for result in outcome:
                if not begun.is_set():  # the batch was interrupted
                    break
                queue.put(pickle.dumps((self.number, result)))
        finally:
            queue.close()
        return []


class _Watch:
    """Says why nothing is happening, and gives up on a cluster that stays without workers."""

    def __init__(self, client: Any, report: Progress | None) -> None:
        self.client, self.had_workers = client, False
        self.report = report or (lambda text: print(f"jjm: {text}", file=sys.stderr, flush=True))
        self.staffed = self.told = monotonic()
        try:
            self.limit = float(os.environ[WAIT_VARIABLE]) if WAIT_VARIABLE in os.environ else None
        except ValueError:
            raise InputError(f"{WAIT_VARIABLE} must be a number of seconds") from None

    def heard(self) -> None:
        self.staffed = self.told = monotonic()

    def check(self, jobs: int) -> int:
        """The number of the workers' threads."""
        threads, now = sum(self.client.nthreads().values()), monotonic()
        if threads:
            self.staffed, self.had_workers = now, True
            if now - self.told >= QUIET_SECONDS:
                self.told = now
                self.report(f"{jobs} jobs are with the Dask cluster, which has {threads} threads")
            return threads
        usual = LATER_WAIT if self.had_workers else FIRST_WAIT
        limit = usual if self.limit is None else self.limit
        if now - self.staffed >= limit:
            raise InputError(
                f"the Dask cluster has had no workers for {limit:.0f} s. Start some and run this again; "
                f"a checkpoint keeps what is done. To wait longer, set {WAIT_VARIABLE} in seconds."
            )
        if now - self.told >= NOTICE_SECONDS:
            self.told = now
            self.report(f"the Dask cluster has no workers: waiting {limit - (now - self.staffed):.0f} s more")
        return 0


class Dispatcher:
    def __init__(
        self, function: Callable[[Any], Any], jobs: Iterable[Any], client: Any, report: Progress | None
    ) -> None:
        self.function, self.jobs, self.client = function, list(jobs), client
        self.watch, self.name = _Watch(client, report), f"jjm-{uuid4().hex}"
        self.waiting = deque(range(len(self.jobs)))
        self.suspects = deque[int]()  # jobs that must have the cluster to themselves
        self.running: dict[Any, int] = {}  # by future
        self.deaths = Counter[int]()

    def results(self) -> Generator[tuple[int, Any]]:
        from distributed import Queue

        try:
            queue = Queue(self.name, self.client)
            try:
                yield from self._until_done(queue)
            finally:
                with suppress(OSError, RuntimeError):
                    for future in list(self.running):
                        self._release(future)
                    queue.close()
        except (CancelledError, ConnectionError, TimeoutError) as error:
            raise InputError(f"the Dask scheduler was lost, or the job was cancelled: {error}") from None

    def _until_done(self, queue: Any) -> Iterator[tuple[int, Any]]:
        while self.waiting or self.suspects or self.running:
            try:
                self._submit(self.watch.check(len(self.running)))
                ended = [future for future in self.running if future.done()]
                sent = queue.get(batch=True)  # after the futures, so that it holds all that they sent
            except (OSError, RuntimeError) as error:
                raise ConnectionError(error) from None
            yield from map(pickle.loads, sent)
            for future in ended:
                yield from self._collect(future)
            if ended or sent:
                self.watch.heard()
            else:
                sleep(POLL_SECONDS)

    def _submit(self, threads: int) -> None:
        if self.suspects and not self.waiting and not self.running:
            self._send(self.suspects.popleft())
        while self.waiting and len(self.running) < max(LEAST_QUEUED, 2 * threads):
            self._send(self.waiting.popleft())

    def _send(self, number: int) -> None:
        key = f"jjm-{uuid4().hex}"
        parcel = _Parcel(self.function, self.jobs[number], number, key, self.name)
        self.running[self.client.submit(parcel, key=key, priority=-self.deaths[number])] = number

    def _release(self, future: Any) -> int:
        from distributed import Event

        number = self.running.pop(future)
        future.release()
        Event(future.key, self.client).clear()
        return number

    def _collect(self, future: Any) -> Iterator[tuple[int, Any]]:
        from distributed import KilledWorker

        try:
            results = future.result(timeout=QUIET_SECONDS)
        except KilledWorker:
            results = None
        except TimeoutError:  # its worker died with the result, and no other has come
            return
        number = self._release(future)
        if results is not None:
            yield from ((number, result) for result in results)
            return
        self.deaths[number] += 1
        if self.deaths[number] < DEATHS:
            self.waiting.append(number)
        elif self.deaths[number] == DEATHS:
            self.suspects.append(number)
        else:
            yield number, Lost("every worker that took this job died; they may need more memory")
