"""Reweighting of compositions by method TA1.8 of Francis (2011), iterated until the weights settle."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable, check_fit, failures
from jjm.analysis.sources import Source, sample_sizes, sampled, weights
from jjm.engine import Fit, Observed, fitting
from jjm.engine.batches.batch import check_count, refit
from jjm.engine.batches.refit import Refit
from jjm.engine.compiling import devices
from jjm.engine.optimising.search import Progress
from jjm.errors import InputError, suggest

LEAST_ROWS = 3  # the variance of two residuals says next to nothing
COLUMNS = ["iteration", "kind", "source", "years", "weight", "multiplier", "objective", "converged"]


class Francis(BatchTable):
    """One row for each iteration and series: the `weight` that it was fitted with, and the `multiplier` due.

    `weights` holds the last iteration's rows, and `fit` is the fit with them.
    """

    weights: pd.DataFrame
    fit: Fit
    settled: bool


def ta18(observed: Any, expected: Any, size: Any, bins: Any) -> float:
    """1 / variance of the standardised residuals of mean age or length, from proportions [rows, bins]."""
    observed, expected = (each / each.sum(axis=1, keepdims=True) for each in (observed, expected))
    mean = expected @ bins
    variance = expected @ bins**2 - mean**2
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(1 / np.var((observed @ bins - mean) / np.sqrt(variance / size), ddof=1))


def francis(
    fit: Fit,
    *,
    only: Sequence[str] | None = None,
    cap: float | None = None,
    tolerance: float = 0.01,
    iterations: int = 30,
    device: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Francis:
    """Scale the sample sizes of compositions until their mean ages or lengths scatter as they should.

    Args:
        only: The series to reweight, each a kind, a source or both, as in "age:DEPM". By default, all.
        cap: The largest weight to give. With 1, no sample size rises above what it was.
        tolerance: The weights have settled when none would change by more than this share.
        iterations: The most refits. With 0 the table holds the first multipliers alone.
    """
    warnings, report = check_fit(fit, "francis"), progress or (lambda _: None)
    if not tolerance > 0 or not (cap is None or cap > 0):
        raise InputError("the tolerance and the cap must be positive")
    sizes = jax.device_get(sample_sizes(fit.model.problem, fit.estimate))
    series = _chosen(fit, [each for each in sampled(fit, sizes) if each.entry in sizes], only, warnings)
    model, result, weight, rows = fit.model, Refit.of(fit), np.ones(len(series)), []
    for iteration in range(check_count(iterations, "iterations", least=0) + 1):
        multiplier = np.full(len(series), np.nan)
        if result.converged:
            multiplier[:] = [_multiplier(fit, result, each, sizes[each.entry]) for each in series] / weight
        for each, *figures in zip(series, weight, multiplier, strict=True):
            about = (iteration, each.kind, each.name, int(each.rows.sum()))
            rows.append((*about, *figures, result.objective, result.converged))
        wanted = np.minimum(weight * multiplier, cap or np.inf)
        change = np.abs(wanted / weight - 1)
        report(f"iteration {iteration}: the weights are due to change by up to {change.max():.1%}")
        if (
            (settled := bool(change.max() <= tolerance))
            or iteration == iterations
            or not np.isfinite(change).all()
        ):
            break
        weight = wanted
        model = fit.model.with_observed(_weighted(fit, series, weight))
        (result,) = refit(
            [model], origin=result.estimate, device=device, client=client, progress=lambda _: None
        )
        sizes = jax.device_get(sample_sizes(model.problem, result.estimate))

    warnings += failures([result], [f"iteration {iteration}"], "last fits")
    if result.converged and not settled:
        moving = ", ".join(each.title for each, by in zip(series, change, strict=True) if not by <= tolerance)
        warnings.append(
            f"After {iteration} refits these weights have not settled: {moving}. A series that the model can "
            "fit ever more closely runs away: cap the weights, or leave it out."
        )
    if iteration:
        with devices.using(device if client is None else None):
            fit = fitting.fit(model, start=result.estimate if result.converged else None)
    table = pd.DataFrame(rows, columns=COLUMNS)
    last = table.tail(len(series)).reset_index(drop=True)
    return Francis.of(table, weights=last, fit=fit, settled=settled, warnings=warnings)


def _chosen(fit: Fit, series: list[Source], only: Sequence[str] | None, warnings: list[str]) -> list[Source]:
    if only is not None:
        wanted = [only] if isinstance(only, str) else list(only)
        known = [name for each in series for name in (each.title, each.name, each.kind)]
        for name in [name for name in wanted if name not in known][:1]:
            raise InputError(f"there are no compositions '{name}'. {suggest(name, known)}")
        series = [each for each in series if {each.title, each.name, each.kind} & set(wanted)]
    if short := [each.title for each in series if each.rows.sum() < LEAST_ROWS]:
        warnings.append(
            f"These have fewer than {LEAST_ROWS} years, and keep their weights: {', '.join(short)}."
        )
    if len(short) == len(series):
        raise InputError(
            f"'{fit.model.name}' has nothing to reweight: that takes compositions with sample sizes, "
            f"in at least {LEAST_ROWS} years"
        )
    return [each for each in series if each.rows.sum() >= LEAST_ROWS]


def _multiplier(base: Fit, result: Refit, source: Source, size: Any) -> float:
    """TA1.8 for the sample sizes as the base fit weights them."""
    observed = np.asarray(base.model.observed(source.entry).value)[source.rows]
    bins = np.arange(observed.shape[1]) if source.bins is None else source.bins
    effective = (size * weights(base, source.entry))[source.rows]
    return ta18(
        observed, result.expected[source.entry][source.rows], effective, np.asarray(bins, dtype=float)
    )


def _weighted(base: Fit, series: list[Source], factors: Any) -> dict[str, Observed]:
    entries = {
        s.entry: Observed(base.model.observed(s.entry).value, weights(base, s.entry).copy()) for s in series
    }
    for source, factor in zip(series, factors, strict=True):
        entries[source.entry].weight[source.rows] *= factor
    return entries
