"""On an accelerator, all chains advance in one vectorised program, and so do the runs of a sensitivity.

Each run keeps its own plain loop, in a thread of its own. Its call to advance waits until every run has made
one, and those whose programs are the same are then answered together.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jjm.engine.compiling.program import program
from jjm.engine.sampling.nuts import Settings, State, advance
from jjm.engine.sampling.target import Target

R = TypeVar("R")
Advanced = tuple[State, dict[str, Any]]  # each array is [chains, ...]

MOST_RUNS = 8  # at a time, as each holds a dense metric and its draws


@program(static_argnums=(0,))
def advance_all(
    max_depth: int, targets: Target, states: State, settings: Settings, keys: jax.Array
) -> Advanced:
    """`advance` over [runs, chains]. Chains share their run's metric, which makes matrix products."""

    def one(target: Target, state: State, settings: Settings, key: jax.Array) -> Advanced:
        return advance.function(max_depth, target, state, settings, key)

    return jax.vmap(jax.vmap(one, (None, 0, None, 0)))(targets, states, settings, keys)


class Call(NamedTuple):
    """What one run asks for."""

    max_depth: int
    target: Target
    states: State  # [chains, ...]
    settings: Settings
    keys: np.ndarray  # [chains, 2]

    @property
    def program(self) -> Hashable:
        leaves, tree = jax.tree.flatten(self[1:])
        return self.max_depth, tree, tuple(map(np.shape, leaves))


def stacked(trees: Sequence[R]) -> R:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def row(tree: R, i: int) -> R:
    return jax.tree.map(lambda leaf: leaf[i], tree)


class Lockstep:
    """Where `runs` runs meet."""

    def __init__(self, runs: int = 1) -> None:
        self.runs, self.lock, self.stopped = runs, threading.Lock(), False
        self.waiting: list[tuple[Call, Future[Advanced]]] = []
        self.placed: dict[
            Hashable, tuple[list[Target], Target]
        ] = {}  # each program's targets, and their stack

    def advance(self, call: Call) -> Advanced:
        answer = Future[Advanced]()
        with self.lock:
            if self.stopped:
                raise KeyboardInterrupt
            self.waiting.append((call, answer))
            self._answer_if_all_wait()
        return answer.result()

    def leave(self) -> None:
        with self.lock:
            self.runs -= 1
            self._answer_if_all_wait()

    def _answer_if_all_wait(self) -> None:
        if len(self.waiting) < self.runs:
            return
        groups: dict[Hashable, list[tuple[Call, Future[Advanced]]]] = {}
        for call, answer in self.waiting:
            groups.setdefault(call.program, []).append((call, answer))
        self.waiting = []
        for key, group in groups.items():
            group.sort(key=lambda each: id(each[0].target))
            try:
                advanced = self._together(key, [call for call, _ in group])
            except BaseException as error:  # every run must hear of it, or it would wait for ever
                for _, answer in group:
                    answer.set_exception(error)
                continue
            for i, (_, answer) in enumerate(group):
                answer.set_result(row(advanced, i))

    def _together(self, key: Hashable, calls: list[Call]) -> Advanced:
        """Runs that have ended leave idle copies, so that the program need not be compiled again."""
        before, targets = self.placed.get(key, ([], calls[0].target))
        idle = calls[0]._replace(settings=calls[0].settings._replace(count=np.asarray(0)))
        calls = calls + [idle] * (len(before) - len(calls))
        now = [call.target for call in calls]
        if list(map(id, now)) != list(map(id, before)):
            targets = jax.device_put(stacked(now))
            self.placed[key] = now, targets
        rest = stacked([(call.states, call.settings, call.keys) for call in calls])
        return jax.device_get(advance_all(calls[0].max_depth, targets, *rest))


def in_lockstep(runs: Sequence[Callable[[Lockstep], R]]) -> list[R]:
    """The results of runs that each sample through the `Lockstep` that they are given."""
    results: list[R] = []
    for begin in range(0, len(runs), MOST_RUNS):
        results += _side_by_side(runs[begin : begin + MOST_RUNS])
    return results


def _side_by_side(runs: Sequence[Callable[[Lockstep], R]]) -> list[R]:
    lockstep = Lockstep(len(runs))

    def one(run: Callable[[Lockstep], R]) -> R:
        try:
            return run(lockstep)
        finally:
            lockstep.leave()

    with ThreadPoolExecutor(len(runs)) as pool:
        try:
            return list(pool.map(one, runs))
        finally:
            lockstep.stopped = True
