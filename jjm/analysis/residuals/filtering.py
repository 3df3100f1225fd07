"""Predicting each observation from the earlier ones, with the random effects integrated out.

For each year, the Laplace approximation given the earlier years supplies the mean and covariance of that
year's predictors. Its observations then update those one by one, as in a Kalman filter, which is exact for a
linear Gaussian model. Where the model's curvature puts a normal observation's residual in doubt, that gets
Laplace approximations of its own, as in TMB's method `oneStepGaussianOffMode`.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jjm.analysis.residuals import laws
from jjm.analysis.residuals.past import EFFECTS, SEEN, SHIFT, Past
from jjm.engine.compiling.runtime import cores
from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.laplace.marginal import Mode
from jjm.engine.optimising.curvature import Matrix

MOST_MODES = 500  # with more years than this, several share one
LINEAR_BLOCK = 128  # observations that share a mode in a linear model, where that loses nothing
DOUBT = 0.025  # how far other linearisations may move a residual
MOST_REFINED = 1000
UNINFORMED = 0.5  # a prediction with this share of its variance from the ties is none
NODES = 101  # of each grid in an integral over a predictor
REACH = 8.0  # of the first grid, in standard deviations
ZOOMS = 4


class Predictors(NamedTuple):
    """The joint normal distribution of some values' predictors."""

    mean: Vector
    covariance: Matrix
    from_ties: Matrix  # [tied effects, values]: a root of the part of the covariance that the ties make


class Year(NamedTuple):
    """The observations between two modes, with the filter's residuals and how far each may be out."""

    part: slice
    residuals: Vector
    doubt: Vector
    ends: dict[int, Mode]  # by the number of observations seen; kept only if there is doubt


def one_step_ahead(past: Past, turn: Indices, series: Indices, chance: Vector) -> tuple[Vector, list[str]]:
    """The residuals in the order of `past`, and any warnings.

    `turn` numbers their years, and `series` their fleets and ages.
    """
    found, doubt = np.full(turn.size, np.nan), np.zeros(turn.size)
    with ThreadPoolExecutor(min(cores(), 8)) as pool:
        years = list(pool.map(lambda modes: _year(past, modes[0], modes[1], chance), _modes(past, turn)))
        for year in years:
            found[year.part], doubt[year.part] = year.residuals, year.doubt
        doubtful = _doubtful(doubt, series) & np.isfinite(found)
        refined = list(pool.map(lambda year: _refined(past, year, doubtful), years))
    lost = np.arange(turn.size) < (years[-1].part.start if years else turn.size)
    for place, residual in (pair for each in refined for pair in each.items()):
        found[place], lost[place] = residual, np.isnan(residual)
    return found, _warnings(
        lost, [seen for seen in past.without_mode if np.isfinite(found[seen : seen + 1]).any()]
    )


def _warnings(lost: Mask, rough: list[int]) -> list[str]:
    warnings, rows = [], np.flatnonzero(lost)
    if rows.size:
        warnings.append(
            f"{rows.size} observations from row {rows[0] + 1} to {rows[-1] + 1} have no residual, as no "
            "mode of the random effects was found without them. That is usual for the first year or two."
        )
    if rough:
        warnings.append(
            f"No mode of the random effects was found before {len(rough)} rows from {min(rough) + 1} to "
            f"{max(rough) + 1}. The residuals there come from an earlier mode, and are less exact."
        )
    return warnings


def _modes(past: Past, turn: Indices) -> Iterator[tuple[Mode, Mode]]:
    """The modes before and after each year, from the last, as each is then a good start for the next.

    A year with no mode before it is taken together with the one before.
    """
    starts = np.flatnonzero(np.diff(turn, prepend=-1))
    every = -(-starts.size // MOST_MODES)
    if past.is_linear:
        every = max(LINEAR_BLOCK * starts.size // turn.size, 1)
    after = past.whole
    for start in starts[::every][::-1]:
        before = past.mode(start, after)
        if before is not None:
            yield before, after
            after = before


def _doubtful(doubt: Vector, series: Indices) -> Mask:
    """Linearisations may agree by chance, so a series that is mostly in doubt is so throughout."""
    usual = pd.Series(doubt).groupby(series).transform("median").to_numpy()
    doubt = np.maximum(doubt, usual)
    return (doubt > DOUBT) & (np.argsort(np.argsort(-doubt)) < MOST_REFINED)


def _year(past: Past, before: Mode, after: Mode, chance: Vector) -> Year:
    ends = {int(mode.x[SEEN]): mode for mode in (before, after)}
    rows = past.order[min(ends) : max(ends)]
    values, early = past.linearised(before, rows)
    later, late = past.linearised(after, rows)
    at = before.random
    spreads = np.split(before.solve(np.vstack([early, late]).T), 2, axis=1)
    means = values.predictor, later.predictor + late @ (before.x - after.x)[at]
    tie = past.tie[at - EFFECTS] * (past.fit.model.first_states is None)

    def filtered(values: laws.Values, share: float, skewed: bool) -> Vector:
        """Linearised a share of the way from one mode to the other. Skew moves the mean off the mode."""
        slopes, spread, mean = ((1 - share) * a + share * b for a, b in ((early, late), spreads, means))
        mean = mean - before.slope[at] @ spread if skewed else mean
        from_ties = np.sqrt(tie[tie > 0, None]) * spread[tie > 0]
        return _in_turn(values, Predictors(mean, slopes @ spread, from_ties), chance[rows])

    found, normal = filtered(values, 0.5, skewed=True), (values.law == laws.NORMAL) & (values.first > 0)
    doubt = np.zeros(rows.size)
    if normal.any() and not past.is_linear:
        alone = values._replace(exists=values.exists * normal)  # the others' integrals are slow
        usual = found if normal.all() else filtered(alone, 0.5, skewed=True)
        others = np.array([filtered(alone, share, skewed=False) for share in (0.0, 1.0)])
        doubt = np.nan_to_num(np.abs(others - usual).max(axis=0))
    return Year(slice(min(ends), max(ends)), found, doubt, ends if doubt.any() else {})


def _in_turn(values: laws.Values, predictors: Predictors, chance: Vector) -> Vector:
    """Each value's residual, after which it updates the predictors of the rest."""
    mean, covariance, from_ties = (each.copy() for each in predictors)
    found = np.full(mean.size, np.nan)
    for i in np.flatnonzero(values.exists):
        variance, rest = max(covariance[i, i], 1e-100), slice(i + 1, None)
        if values.law[i] == laws.NORMAL:
            residual, total = mean[i] / np.sqrt(1 + variance), 1 + variance
            moved, learnt = -mean[i] * variance / total, variance / total
        else:
            residual, moved, learnt = _integrated(values.take(i), mean[i], np.sqrt(variance), chance[i])
            total = variance / max(learnt, 1e-3)
        if from_ties[:, i] @ from_ties[:, i] < UNINFORMED * total:
            found[i] = residual
        gain = covariance[i, rest] / variance
        mean[rest] += gain * moved
        from_ties[:, rest] -= learnt * np.outer(from_ties[:, i], gain)
        covariance[rest, rest] -= learnt * np.outer(gain, covariance[i, rest])
    return found


def _integrated(value: laws.Values, mean: float, sd: float, chance: Vector) -> tuple[float, float, float]:
    """The residual over a normal predictor, how far that then moves, and the share of its variance that goes.

    A precise value's distribution function is a sharp step in the predictor, so the grid closes in on it.
    """
    grids = [np.linspace(-REACH, REACH, NODES)]
    for _ in range(ZOOMS):
        below, _, above = laws.interval(value, mean + sd * grids[-1])
        steep = np.flatnonzero(np.abs(np.diff(above - below)) > 1e-7)
        if not steep.size or steep[-1] - steep[0] > NODES / 2:
            break
        grids.append(np.linspace(grids[-1][steep[0]], grids[-1][steep[-1] + 1], NODES))
    nodes = np.unique(np.concatenate(grids))
    weights = np.gradient(nodes) * np.exp(-(nodes**2) / 2)
    below, within, above = np.array(laws.interval(value, mean + sd * nodes)) * weights / weights.sum()
    residual = float(laws.quantile(below.sum(), within.sum(), above.sum(), chance))
    if not within.sum() > 0:
        return residual, 0.0, 0.0
    centre = np.average(nodes, weights=within)
    return residual, sd * centre, 1 - np.average((nodes - centre) ** 2, weights=within)


def _refined(past: Past, year: Year, doubtful: Mask) -> dict[int, float]:
    """A year's doubtful residuals by their place, each from the modes just before and after it."""
    places = (year.part.start + np.flatnonzero(doubtful[year.part] & (year.doubt > 0))).tolist()
    modes = dict(year.ends)
    for seen in sorted({*places, *(place + 1 for place in places)} - set(modes), reverse=True):
        nearest = min(modes, key=lambda known: (abs(known - seen), -known))
        mode = past.mode(seen, modes[nearest], borrow=True)
        if mode is not None:
            modes[seen] = mode
    return {i: _off_mode(modes[i], modes[i + 1]) if {i, i + 1} <= set(modes) else np.nan for i in places}


def _off_mode(before: Mode, after: Mode) -> float:
    """The residual under the normal density that has the prediction's height and slope at the observation.

    With r the residual and s the sd, the slope is r / s, and the objective rises by r² / 2 + ln s.
    """
    rise, slope = after.objective - before.objective, after.gradient[SHIFT]
    square = special.wrightomega(2 * (rise + np.log(abs(slope) + laws.TINY)))
    return float(np.sign(slope) * np.sqrt(square))
