"""Likelihood profiles over a grid of fixed values, and profile intervals."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any, Literal, Unpack

import jax
import numpy as np
import pandas as pd

from jjm.analysis.batch_table import (
    SAME_OBJECTIVE,
    BatchTable,
    Quantities,
    check_fit,
    failures,
    outcome,
    side_by_side,
)
from jjm.analysis.sources import sources
from jjm.engine import Fit, Model, fitting
from jjm.engine.batches.batch import Options, check_count, refit
from jjm.engine.batches.cells import Grid, grid_of
from jjm.engine.batches.refit import Refit
from jjm.engine.compiling import devices
from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import in_blocks
from jjm.engine.optimising.search import Progress, Search
from jjm.engine.results.intervals import Profiler, rise_for
from jjm.errors import InputError, suggest

INTERVAL_COLUMNS = ["name", "estimate", "lower", "upper", "level", "lower_status", "upper_status"]
INWARD = 1e-5  # the share of a step of the grid over which the slope at its edge is taken

Edge = Literal["open", "bound"] | None


class Profile(BatchTable):
    """One row a cell. `grid`, `components`, `sources` and `quantities` name the columns of each kind."""

    grid: list[str]
    components: list[str]
    sources: list[str]
    quantities: list[str]
    intervals: pd.DataFrame  # 95%, read off the grid


def profile(
    fit: Fit, grid: Mapping[str, Any], *, keep_prior: bool = False, **options: Unpack[Options]
) -> Profile:
    """Refit at every combination of fixed values, as in `{"M": [0.2, 0.3], "steepness": [0.6, 0.8]}`.

    Each cell is the fit of `model.fix(values)`, so the priors of the fixed parameters are dropped. Where
    there are any, the column `dropped_prior` holds them: at the base estimates, `objective` plus
    `dropped_prior` is the base objective. With `keep_prior` they stay in `objective`.
    """
    warnings = check_fit(fit, "profile")
    model, axes = fit.model, check_grid(fit.model, grid)
    values = pd.DataFrame(list(product(*axes.values())), columns=list(axes))
    cells = grid_of(model, {name: values[name] for name in axes}, keep_prior=keep_prior)
    identity = [model], {"analysis": "profile", "grid": list(axes.items()), "prior setting": keep_prior}
    places = _places(values)
    results = refit(cells, origin=fit.estimate, places=places, identity=identity, reports="losses", **options)

    summary = pd.DataFrame(map(outcome, results))
    good = summary["objective"].where(summary["converged"])
    summary["delta"] = good - good.min()
    fixed = model.free & ~cells[0].free
    if not keep_prior and any((t.counts & fixed[t.positions]).any() for t in model.priors):
        summary["dropped_prior"] = _dropped_priors(model, cells)
        whole = good + summary["dropped_prior"]
        if _only_priors_differ(cells[0], model, fit.estimate):
            warnings.append(
                "The grid drops the priors of what it fixes, so `objective` is not on the base fit's scale. "
                "Add `dropped_prior` to compare them, or keep the priors (keep_prior, --keep-prior)."
            )
        else:
            whole = whole * np.nan
            warnings.append(
                "Fixing these values changes the model beyond their priors, as when all of M by age scales "
                "with M. Even with `dropped_prior`, the cells are not a profile of the base fit: for that, "
                "keep the priors (keep_prior, --keep-prior)."
            )
    else:
        whole = good
    # Only cells that the base fit could have reached can show that it missed the minimum.
    if (
        np.array_equal(fixed, _positions(model, axes).any(axis=0))
        and whole.min() < fit.objective - SAME_OBJECTIVE
    ):
        warnings.append(
            f"A cell reaches {whole.min():.4f}, below the base fit's {fit.objective:.4f}, "
            "which may not be the lowest minimum. Refit from that cell's values."
        )
    by_source = {
        source.title: [r.loss[source.entry][source.rows].sum() if r.loss else np.nan for r in results]
        for source in sources(fit)
    }
    table, columns = side_by_side(
        {
            "outcome": summary,
            "grid": values,
            "components": pd.DataFrame([each.components for each in results], columns=list(fit.components)),
            "sources": pd.DataFrame(by_source),
            "quantities": Quantities(model, fit.derived_values).headline([each.derived for each in results]),
        }
    )
    table = table[[*columns["grid"], *table.columns.drop(columns["grid"])]]
    del columns["outcome"]
    names = (", ".join(f"{k}={v:g}" for k, v in row.items()) for row in values.to_dict("records"))
    rise = model.profile_rise(good.min(), rise_for(0.95))
    rows = []
    for axis, name in zip(axes, columns["grid"], strict=True):
        edge = _lowest_edge(axis, table[name], summary["delta"], cells, results)
        rows.append(_from_grid(name, table[name], summary["delta"], rise, edge))
        if edge == "open":
            warnings.append(
                f"The profile of {name} still falls at the edge of its grid, {rows[-1][1]:g}. The minimum "
                "lies beyond the estimate given, and any limit is measured from the edge: extend the grid."
            )
    intervals = pd.DataFrame(rows, columns=INTERVAL_COLUMNS)
    return Profile.of(
        table, warnings=warnings + failures(results, names, "cells"), intervals=intervals, **columns
    )


@program(once=True)
def _log_prior(problem: Problem, x: jax.Array) -> jax.Array:
    return problem.log_prior(x)


@program(once=True)
def _log_prior_ratios(ours: Problem, theirs: Problem, xs: jax.Array) -> jax.Array:
    return jax.vmap(lambda x: ours.log_prior(x) - theirs.log_prior(x))(xs)


def _dropped_priors(model: Model, cells: Sequence[Model]) -> np.ndarray:
    if not isinstance(cells, Grid):
        return np.array([_log_prior(c.problem, c.start) - _log_prior(model.problem, c.start) for c in cells])
    ratios = partial(_log_prior_ratios, cells.first.problem, model.problem)
    return in_blocks(lambda part: ratios(cells.starts(part)), np.arange(len(cells)), 64)


def _only_priors_differ(cell: Model, model: Model, x: Any) -> bool:
    ours, theirs = (Search(p).evaluate(x).objective + _log_prior(p, x) for p in (cell.problem, model.problem))
    return not abs(ours - theirs) > 1e-6


def check_grid(model: Model, grid: Mapping[str, Any]) -> dict[str, list[float]]:
    """The values along each axis, once the model is seen to take them."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(f"a grid is a dict of values, such as {{'M': [0.2, 0.3]}}, not {grid!r}")
    axes = {}
    for name, given in grid.items():
        try:
            values = np.atleast_1d(np.asarray(given, dtype=float))
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.ndim != 1 or not values.size:
            raise InputError(f"the grid of '{name}' must be a list of numbers, not {given!r}")
        axes[str(name)] = values.tolist()
        for end in (values.min(), values.max()):
            model.fix({str(name): end})
    check_count(prod(map(len, axes.values())), "cells in the grid")
    chosen = _positions(model, axes)
    if (twice := np.flatnonzero(chosen.sum(axis=0) > 1)).size:
        raise InputError(f"the grid sets {model.elements.listing(twice)} twice")
    return axes


def _positions(model: Model, axes: Mapping[str, Any]) -> Any:
    """Which elements each axis sets, [axes, elements]."""
    every = np.arange(model.start.size)
    return np.array([np.isin(every, model.elements.find_value(name, 1.0)[0]) for name in axes])


def _places(values: pd.DataFrame) -> Any:
    """The cells in units of each axis's mean step."""
    steps = (values.max() - values.min()) / np.maximum(values.nunique() - 1, 1)
    return ((values - values.min()) / steps.where(steps > 0, 1.0)).to_numpy()


def _lowest_edge(
    axis: str, values: pd.Series, delta: pd.Series, cells: Sequence[Model], results: Sequence[Refit]
) -> Edge:
    """Whether the profile is lowest at an end of an axis: "open", or "bound" if the parameter ends there."""
    good = values[delta.notna()]
    if good.nunique() < 2:
        return None
    best = int(np.nanargmin(delta))
    if good.min() < values[best] < good.max():
        return None
    cell, x = cells[best], results[best].estimate
    neighbour = good[good != values[best]].sub(values[best]).abs().idxmin()
    at, inside = cell.elements.find_value(axis, values[best] + INWARD * (values[neighbour] - values[best]))
    if not cell.random.any():
        # With the other parameters at their best, the profile has the slope of the objective itself.
        nearby, search = x.copy(), Search(cell.problem)
        nearby[at] = inside
        if search.evaluate(nearby).objective < search.evaluate(x).objective:
            return None
    on_bound = np.isclose(x[at], cell.lower[at], 1e-3, 0) | np.isclose(x[at], cell.upper[at], 1e-3, 0)
    return "bound" if on_bound.any() else "open"


def _from_grid(name: str, values: pd.Series, delta: pd.Series, rise: float, edge: Edge) -> tuple[Any, ...]:
    """An interval from a cubic spline through the lowest converged cell at each value."""
    from scipy.interpolate import CubicSpline

    lowest = delta.groupby(values).min().dropna()
    if len(lowest) < 3:
        return name, lowest.idxmin() if len(lowest) else np.nan, np.nan, np.nan, 0.95, "failed", "failed"
    x, y = lowest.index.to_numpy(), lowest.to_numpy()
    best, curve = int(y.argmin()), CubicSpline(x, y)
    beside = np.linspace(x[max(best - 1, 0)], x[min(best + 1, len(x) - 1)], 2001)
    estimate = x[best] if edge else beside[curve(beside).argmin()]
    height = float(curve(estimate)) + rise
    crossings = curve.solve(height, extrapolate=False)
    # Next to the outermost cells that are inside: further out, a crossing is only the spline's overshoot.
    within = np.append(x[y <= height], estimate)
    below, above = crossings[crossings <= within.min()], crossings[crossings >= within.max()]
    ends = [below.max() if below.size else np.nan, above.min() if above.size else np.nan]
    ends = [end if outer > height else np.nan for end, outer in zip(ends, y[[0, -1]], strict=True)]
    # With no cell inside the interval the spline's dip is guesswork.
    coarse = np.count_nonzero(y <= height) < 2
    crossed = "coarse grid" if coarse else "found"
    if edge == "open":
        crossed = "from the edge"
    status = ["beyond the grid" if np.isnan(end) else crossed for end in ends]
    return name, estimate, *ends, 0.95, *status


def profile_interval(
    fit: Fit,
    names: str | Sequence[str],
    *,
    level: float = 0.95,
    device: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Profile-likelihood intervals, priors included, for estimated parameters and derived quantities.

    A name is one element, such as "M", "log_q[DEPM]", "b0" or "ssb[North,2010]". A series without its year
    means the last. The status of a limit is "found", or says why the profile does not cross there.
    """
    if warnings := check_fit(fit, "profile_interval"):
        raise InputError(f"an interval needs a minimum to be measured from. {warnings[0]}")
    rise_for(level)
    wanted = [(name, *locate(fit, name)) for name in ([names] if isinstance(names, str) else names)]
    rows = []
    with devices.using(device):
        for name, position, quantity, scale in wanted:
            profiler = Profiler(fit, fitting.fit, position, quantity, progress)
            lower, upper = profiler.interval(level)
            values = scale([profiler.centre, lower.value, upper.value])
            rows.append((name, *values, level, lower.status, upper.status))
    return pd.DataFrame(rows, columns=INTERVAL_COLUMNS)


def locate(fit: Fit, name: str) -> tuple[int, str | None, Any]:
    """A name's position, its derived quantity if it is no parameter, and the map to its own scale."""
    model = fit.model
    stem, _, label = (part.strip() for part in str(name).strip().removesuffix("]").partition("["))
    leaves = model.layout.positions
    if stem in fit.derived_values and stem not in leaves:
        return _derived_position(fit, stem, label.replace(", ", ",")), stem, np.asarray
    if (
        stem not in leaves
        and f"log_{stem}" not in leaves
        and not any(n.startswith(f"{stem}.") for n in leaves)
    ):
        known = [*leaves, *fit.derived_values]
        raise InputError(f"there is no parameter or derived quantity '{stem}'. {suggest(stem, known)}")
    at = np.ravel(model.elements.find_value(name, 1.0)[0])
    if at.size > 1:
        raise InputError(f"'{name}' has several elements, so name one of {model.elements.listing(at)}")
    if not model.free[at[0]] or model.random[at[0]]:
        state = "a random effect" if model.free[at[0]] else "fixed: estimate it, or profile it over a grid"
        raise InputError(f"'{name}' has no profile interval, as it is {state}")
    return int(at[0]), None, np.exp if stem not in leaves and f"log_{stem}" in leaves else np.asarray


def _derived_position(fit: Fit, quantity: str, label: str) -> int:
    quantities = Quantities(fit.model, {quantity: fit.derived_values[quantity]})
    rows, names = quantities.rows, {}
    by_year, alone = rows["year"].notna().any(), rows["label"].nunique() == 1
    last = fit.model.last_year if by_year and "year" in fit.model.coords else rows["year"].max()
    for own, year, position in rows.loc[
        quantities.until() | ~by_year, ["label", "year", "position"]
    ].to_numpy():
        for first in [own, *[""] * alone]:
            for second in [""] if not by_year else [str(year), *[""] * int(year == last)]:
                names[",".join(filter(None, (first, second)))] = position
    if label not in names:
        raise InputError(f"'{quantity}' has no single element '{label}'. {suggest(label, names)}")
    if not np.isfinite(np.ravel(fit.derived_values[quantity])[names[label]]):
        raise InputError(f"'{quantity}' has no value in this fit, so it has no profile")
    return int(names[label])
