"""`sample`: from a fit to a posterior."""

import warnings
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jjm.engine import fitting
from jjm.engine.compiling import devices
from jjm.engine.compiling.runtime import in_background
from jjm.engine.definition.layout import Indices
from jjm.engine.definition.model import Model
from jjm.engine.optimising.search import Progress
from jjm.engine.optimising.threads import one_blas_thread
from jjm.engine.results.result import Fit
from jjm.engine.sampling import diagnostics, groups, metric
from jjm.engine.sampling.chains import Chains
from jjm.engine.sampling.lockstep import Lockstep
from jjm.engine.sampling.posterior import Origin, Posterior, assemble, columns
from jjm.engine.sampling.target import Target
from jjm.errors import InputError

FIRST_DRAWS, MOST_DRAWS = 1000, 5000  # in each chain, where the user leaves their number open
HOPELESS = 4  # stop once the diagnostics ask for this many times the most draws
WARMUP = {"hessian": 300, "adaptation": 1000}
TRUST = {"hessian": 0.3, "adaptation": 0.01}  # the draws that a metric counts as, per parameter
MOST_VALUES = 10**9  # of all the draws together: 8 GB

STATS = (
    "lp",
    "energy",
    "diverging",
    "acceptance_rate",
    "step_size",
    "tree_depth",
    "n_steps",
    "divided_steps",
    "irreversible",
)


class Options(NamedTuple):
    """See `sample`."""

    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    target_accept: float = 0.8
    max_depth: int = 10
    seed: int = 0

    def checked(self) -> "Options":
        ranges = {"chains": (1, 1024), "draws": (8, 10**7), "warmup": (0, 10**7), "max_depth": (1, 20)}
        whole = {}
        for name, (least, most) in (ranges | {"seed": (0, 2**63 - 1)}).items():
            if (value := getattr(self, name)) is None and name in ("draws", "warmup"):
                continue
            if not isinstance(value, Integral) or not least <= int(value) <= most:
                raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
            whole[name] = int(value)
        if not isinstance(self.target_accept, Real) or not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must be between 0 and 1, not {self.target_accept!r}")
        return self._replace(target_accept=float(self.target_accept), **whole)


def sample(
    fit: Fit | Model,
    *,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept: float = 0.8,
    max_depth: int = 10,
    seed: int = 0,
    device: str | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Draw from the density exp(−objective) by NUTS. Random effects are drawn along with the rest.

    A parameter with no prior is flat on the scale on which the model states it, within its bounds. A
    posterior that fails its diagnostics is returned all the same, with a warning and `converged` false.

    Args:
        fit: Where the chains start. A model is fitted first.
        draws: In each chain. By default 1,000, and then more until every R-hat is at most 1.01 and every
            parameter's bulk and tail ESS at least 400, up to 5,000.
        warmup: Transitions to tune on and discard. By default 300, or 1,000 with no usable Hessian.
        target_accept: A higher rate takes smaller steps.
        max_depth: A path has fewer than 2 to this power steps.
        device: "cpu" or "gpu". By default, what JAX chooses.
        progress: Called with a line of text from time to time.
    """
    options = Options(chains, draws, warmup, target_accept, max_depth, seed).checked()
    devices.available(device)
    start = fitting.fit(fit) if isinstance(fit, Model) else fit
    with devices.using(device):
        posterior = draw(start, options, progress)
    if not posterior.converged:
        warnings.warn(" ".join(posterior.warnings), stacklevel=2)
    return posterior


def draw(
    fit: Fit,
    options: Options,
    progress: Progress | None = None,
    powers: Mapping[str, float] | None = None,
    lockstep: Lockstep | None = None,
) -> Posterior:
    """`sample` with no warning.

    `powers` multiply terms of the objective. Runs that share a `lockstep` advance together.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"jjm.sample takes a fit or a model, not {fit!r}: make one with jjm.fit")
    fitting.check_current(fit)
    model, report = fit.model, progress or (lambda _: None)
    if not model.free.any():
        raise InputError(f"every parameter of '{model.name}' is fixed, so there is nothing to sample")
    if options.chains * (options.draws or FIRST_DRAWS) * model.free.size > MOST_VALUES:
        raise InputError(f"these draws would be over {MOST_VALUES:,} numbers: ask for fewer draws or chains")
    target = Target.of(fit, powers or {})
    # Chains magnify the last bit, which must then not depend on how many threads share a matrix product.
    with one_blas_thread():
        report("Hessian")
        first, usable = metric.from_hessian(fit, target)
        report("compiling")
        in_background(groups.describe, fit, fit.estimate[None, None, model.free], np.random.default_rng(0))
        chains = Chains(target, first, options.chains, options.seed, options.max_depth, lockstep)
        start = "hessian" if usable else "adaptation"
        warmup = WARMUP[start] if options.warmup is None else options.warmup
        _warm_up(chains, warmup, TRUST[start], options.target_accept, report)
    datasets, table = _keep_drawing(fit, chains, options, report)
    settings = {"warmup": warmup, "metric": start, "step_size": float(np.exp(chains.log_step))}
    settings |= {name: getattr(options, name) for name in ("target_accept", "max_depth", "seed")}
    settings |= {
        "depth_limit": chains.depth,
        "gradients": chains.gradients,
        **({"powers": dict(powers)} if powers else {}),
    }
    if edges := [point for each in chains.edges for point in each]:
        settings["diverged_at"] = diagnostics.furthest(table, edges)
    sizes = tuple(datasets["posterior"].sizes[dim] for dim in groups.SAMPLE)
    return assemble(datasets, Origin(fit, settings, table, sizes))


def _in_tenths(report: Progress, title: str) -> Callable[[float], None]:
    shown = {0}

    def tell(share: float) -> None:
        if (tenths := int(10 * share)) not in shown:
            shown.add(tenths)
            report(f"{title}: {10 * tenths}%")

    return tell


def _warm_up(chains: Chains, count: int, trust: float, accept: float, report: Progress) -> None:
    """Reach the typical set, correct the metric in windows that double, and settle the step size."""
    first, last = count // 10, count // 6
    windows, shortest = [count - first - last], max(15, chains.size // (6 * len(chains.states)))
    while windows[0] >= 3 * shortest:
        windows[:1] = windows[0] // 3, windows[0] - windows[0] // 3
    tell, done = _in_tenths(report, "warm-up"), 0
    for length, learn in [(first, False), *((each, each >= 15) for each in windows), (last, False)]:
        if length:
            keep = ("tree_depth", "z", "gradient") if learn else ("tree_depth",)
            seen = chains.run(length, keep, lambda s, a=done, b=length: tell((a + s * b) / count), accept)  # type: ignore[misc]
            chains.limit_depth(seen["tree_depth"])
            done += length
        if learn:
            z, gradient = (seen[name].reshape(-1, chains.size) for name in keep[1:])
            chains.change_metric(metric.adapted(chains.metric, z, gradient, trust * chains.size))


def _in_table_order(model: Model) -> Indices:
    """Which free element each parameter's row of the table shows. A shared one has several rows."""
    at = np.concatenate([positions.ravel() for positions in model.layout.positions.values()])
    return (np.cumsum(model.free) - 1)[at[model.free[at]]]


def _keep_drawing(fit: Fit, chains: Chains, options: Options, report: Progress) -> tuple[dict[str, Any], Any]:
    """ArviZ's groups and the table of diagnostics. When to stop depends on the draws alone, never on time."""
    generator = np.random.default_rng([options.seed, 1])
    kept, done, wanted = None, 0, options.draws or FIRST_DRAWS
    while True:
        new = chains.run(
            wanted - done, ("values", *STATS), _in_tenths(report, f"draws {done + 1} to {wanted}")
        )
        report("derived quantities and diagnostics")
        values = new["values"] if kept is None else np.concatenate([kept["values"], new["values"]], axis=1)
        # ArviZ keeps Python busy and compiled code does not, so the two go side by side.
        described = in_background(groups.describe, fit, new["values"], generator)
        checked = diagnostics.checks(values)[:, _in_table_order(fit.model)]
        new["described"] = described.result()
        kept = new if kept is None else jax.tree.map(lambda *each: np.concatenate(each, axis=1), kept, new)
        data, done = groups.posterior(fit, kept["values"], kept["described"]["derived"]), wanted
        table = diagnostics.summarise(*columns(fit, data), checked)
        short, hopeless = (
            diagnostics.short_of_aim(table),
            diagnostics.shortfall(table) * done > HOPELESS * MOST_DRAWS,
        )
        if options.draws or short <= 1 or done >= MOST_DRAWS or hopeless:
            rest = groups.others(fit, kept["described"], {name: kept[name] for name in STATS})
            return {"posterior": data, **rest}, table
        wanted = min(100 * int(np.ceil(done * np.clip(1.15 * short, 1.25, 2.0) / 100)), MOST_DRAWS)
