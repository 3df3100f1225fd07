"""Several chains that share one metric and one step size: in threads on a CPU, and else vectorised."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any

import jax
import numpy as np

from jjm.engine.compiling import devices
from jjm.engine.compiling.runtime import cores
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.sampling.lockstep import Call, Lockstep, row, stacked
from jjm.engine.sampling.metric import Metric
from jjm.engine.sampling.nuts import BLOCK, Settings, State, advance, evaluate
from jjm.engine.sampling.target import Target
from jjm.errors import InputError

Records = dict[str, Any]  # arrays [chain, draw, ...]

MANY = 200  # dimensions, above which a U-turn no longer shows any one slow direction
HALF_ORBIT = 2.6  # a little short of π, which is better than a path of twice the steps
LEAST_DEPTH = 3


def _tuning(log_step: float) -> tuple[Any, ...]:
    """Dual averaging's first state: the iterate, its mean, the mean error, the count and the centre."""
    return np.float64(log_step), np.float64(log_step), np.float64(0), np.int64(0), np.float64(log_step)


class Chains:
    """Each chain has random numbers of its own, so the draws do not depend on how threads are scheduled."""

    def __init__(
        self, target: Target, metric: Metric, count: int, seed: int, max_depth: int, lockstep: Lockstep | None
    ) -> None:
        self.lockstep = lockstep or (Lockstep() if devices.is_accelerator() else None)
        self.target, self.max_depth, self.size = target, max_depth, metric.centre.size
        self.generators = np.random.default_rng(seed).spawn(count)
        chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
        self.devices = [] if chosen or self.lockstep else jax.local_devices()[:count]
        self.log_step = float(np.log(0.5 * self.size**-0.25))
        self.gradients, self.depth, self.near_normal = 0, max_depth, False
        self.edges: list[list[Any]] = [[] for _ in range(count)]  # where each chain's kept draws diverged
        self._use(metric)
        self.states = [self._dispersed(chain) for chain in range(count)]

    def _use(self, metric: Metric) -> None:
        self.metric, target = metric, self.target.with_metric(*metric)
        used = self.devices if len(self.devices) > 1 else [None]
        self.placed = [jax.device_put(target, device) for device in used]

    def _advance(self, chains: list[int], settings: Settings) -> list[tuple[State, Records]]:
        keys = [self.generators[chain].integers(2**32, size=2, dtype=np.uint32) for chain in chains]
        states = [self.states[chain] for chain in chains]
        if self.lockstep is None:
            target = self.placed[chains[0] % len(self.placed)]
            return [jax.device_get(advance(self.max_depth, target, states[0], settings, keys[0]))]
        call = Call(self.max_depth, self.placed[0], stacked(states), settings, np.array(keys))
        advanced = self.lockstep.advance(call)
        return [row(advanced, chain) for chain in chains]

    def _state(self, z: Any) -> State:
        potential, gradient = jax.device_get(evaluate(self.placed[0], z))
        return State(z, potential if np.isfinite(gradient).all() else np.float64(np.inf), gradient, None)

    def _dispersed(self, chain: int) -> State:
        """A start twice as scattered as the normal approximation, drawn in while it is far less likely."""
        centre = self._state(np.zeros(self.size))
        way = self.generators[chain].standard_normal(self.size)
        for spread in 2.0 * 0.7 ** np.arange(60):
            state = self._state(spread * way)
            if state.potential < centre.potential + 4 * self.size + 20:
                return state
        raise InputError(
            "the objective or its gradient is not finite around the estimates, so no chain can start. "
            "Give bounds that keep it finite."
        )

    def change_metric(self, metric: Metric) -> None:
        points: Matrix = self.metric.moved(np.array([state.z for state in self.states]), metric)
        before, states = self.metric, self.states
        self._use(metric)
        self.states = [self._state(z) for z in points]
        if any(np.isinf(state.potential) for state in self.states):  # rounding took a chain over an edge
            self._use(before)
            self.states = states

    def limit_depth(self, depths: np.ndarray) -> None:
        """Given some trees' depths, end later paths after half an orbit if the posterior is nearly normal.

        In many dimensions all paths then turn at the same length. Where a tree just misses that, each
        doubling closes an orbit, and the test for a U-turn can miss again until the greatest depth.
        """
        needed = int(np.ceil(np.log2(1 + HALF_ORBIT / np.exp(self.log_step))))
        self.near_normal |= self.size > MANY and bool(np.quantile(depths, 0.75) <= needed + 1)
        if self.near_normal:
            self.depth = int(np.clip(needed, min(LEAST_DEPTH, self.max_depth), self.max_depth))

    def run(
        self, count: int, keep: tuple[str, ...], report: Callable[[float], None], tune_to: float | None = None
    ) -> Records:
        """Make `count` transitions a chain. `tune_to` is an acceptance rate to tune the step size to."""
        every, stop = list(range(len(self.states))), Event()
        self.states = [state._replace(tuning=_tuning(self.log_step)) for state in self.states]
        parts: list[list[Records]] = [[] for _ in every]
        done, gradients = np.zeros(len(every), dtype=int), np.zeros(len(every), dtype=int)

        def together(chains: list[int]) -> None:
            while done[chains[0]] < count and not stop.is_set():
                more = min(BLOCK, count - done[chains[0]])
                settings = Settings(*map(np.asarray, (more, tune_to is not None, tune_to or 0.0, self.depth)))
                for chain, (state, records) in zip(chains, self._advance(chains, settings), strict=True):
                    self.states[chain] = state
                    parts[chain].append({name: records[name][:more] for name in keep})
                    if "diverging" in keep:
                        self.edges[chain] += list(records["edge"][records["diverging"]])
                    gradients[chain] += records["n_steps"].sum()
                    done[chain] += more
                report(done.mean() / count)

        with ThreadPoolExecutor(max(cores(), len(self.devices))) as pool:
            try:
                list(pool.map(together, [every] if self.lockstep else [[chain] for chain in every]))
            finally:
                stop.set()
        self.gradients += int(gradients.sum())
        if tune_to is not None:
            self.log_step = float(np.mean([state.tuning[1] for state in self.states]))
        return {
            name: np.stack([np.concatenate([part[name] for part in own]) for own in parts]) for name in keep
        }
