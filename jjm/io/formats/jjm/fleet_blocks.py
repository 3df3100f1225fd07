"""The blocks of a `_R.rep` file that describe one fishery or index: data, fits and their statistics."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jjm.engine import Fit
from jjm.io.formats.jjm.quantities import Quantities
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Fishery, Fleet, Index
from jjm.models.spec import Floats

Block = tuple[str, Any]  # a name, and a number, a row or rows

_SDNR_FLOOR = 1e-6
# How the blocks of each kind of composition are named: proportions, SDNR and effective sample size.
_NAMES = {
    "fishery_age": ("fsh", "age_fsh", "Fsh"),
    "fishery_length": ("len_fsh", "length_fsh", "Length_Fsh"),
    "index_age": ("ind", "age_ind", "Survey"),
    "index_length": ("len_ind", "length_ind", "Length_Survey"),
}


class _Sample(NamedTuple):
    """One fleet's age or length compositions."""

    entry: str
    years: Any
    bins: Floats
    size: Floats
    observed: Floats  # [rows, bins]
    expected: Floats


def columns(*parts: Any) -> Floats:
    """Series and matrices side by side. A single number is repeated in every row."""
    rows = max(len(part) for part in parts if np.ndim(part))
    return np.column_stack([np.full(rows, part) if np.ndim(part) == 0 else part for part in parts])


def _rows(lengths: list[int], number: int) -> slice:
    return slice(sum(lengths[:number]), sum(lengths[: number + 1]))


def _sample(fit: Fit, fleet: Fleet, kind: str) -> _Sample | None:
    spec: CatchAtAgeSpec = fit.model.fitted_spec  # type: ignore[attr-defined]
    given = getattr(fleet, f"{kind}s")
    if not len(given.years):
        return None
    fleets, prefix = (spec.fisheries, "fishery") if isinstance(fleet, Fishery) else (spec.indices, "index")
    rows = _rows([len(getattr(other, f"{kind}s").years) for other in fleets], fleets.index(fleet))
    entry = f"{prefix}_{kind}"
    observed, weight = fit.model.observed(entry)
    bins = spec.ages.astype(float) if kind == "age" else spec.length_bins
    expected = fit.pointwise[entry]["expected"][rows]
    return _Sample(entry, given.years, bins, given.sample_size * weight[rows], observed[rows], expected)


def _moments(proportions: Floats, bins: Floats) -> tuple[Floats, Floats]:
    mean = proportions @ bins
    return mean, np.sqrt(np.maximum(proportions @ bins**2 - mean**2, 0.0))


def francis_blocks(fit: Fit, fleets: tuple[Fleet, ...]) -> Iterator[Block]:
    """Francis's (2011) weight TA1.8 for age compositions, as the official program computes it.

    It cuts sample sizes to whole numbers, and its weight is (n/(n − 1))² times the published one.
    """
    for fleet in fleets:
        if sample := _sample(fit, fleet, "age"):
            # Its classes have these values, which matters where ageing error leaves a row's sum off 1.
            classes = np.arange(sample.bins.size, dtype=np.float64) + (
                2.0 if isinstance(fleet, Fishery) else 1.5
            )
            mean, sd = _moments(sample.expected, classes)
            residuals = (sample.observed @ classes - mean) * np.sqrt(np.floor(sample.size)) / sd
            name = re.sub(r"[^\w.]", "_", fleet.name, flags=re.ASCII)  # all that jjmR takes in a block's name
            yield f"FW_{name}", residuals.size / (np.var(residuals) * (residuals.size - 1))


def _composition_blocks(fit: Fit, fleet: Fleet, number: int) -> Iterator[Block]:
    for sample in filter(None, (_sample(fit, fleet, kind) for kind in ("age", "length"))):
        proportions, sdnr, effective = _NAMES[sample.entry]
        years, observed, expected = sample.years, sample.observed, sample.expected
        yield f"pobs_{proportions}_{number}", columns(years, observed)
        yield f"phat_{proportions}_{number}", columns(years, expected)
        floored = expected + _SDNR_FLOOR
        pearson = (observed - expected) * np.sqrt(sample.size[:, None] / (floored * (1 - floored)))
        yield f"sdnr_{sdnr}_{number}", columns(years, pearson.std(axis=1))
        (mean, sd), fitted = _moments(observed, sample.bins), expected @ sample.bins
        by_bin = 1 / np.mean((observed - expected) ** 2 / (expected * (1 - expected)), axis=1)
        by_mean, reach = (sd / (mean - fitted)) ** 2, 2 * sd / np.sqrt(sample.size)
        yield (
            f"EffN_{effective}_{number}",
            columns(years, by_bin, by_mean, mean, fitted, sd, mean - reach, mean + reach),
        )


def fishery_blocks(fit: Fit, found: Quantities, fishery: Fishery) -> Iterator[Block]:
    spec, details = found.model.fitted_spec, fit.detail_values
    k = spec.fisheries.index(fishery)
    number, years, selectivity, f = k + 1, spec.years, details["selectivity"][k], found.more["fleet_f"][k]
    yield f"F_age_{number}", columns(years, f)
    yield f"F_fsh_{number}", columns(years, f.mean(axis=1), f.mean(axis=1) * selectivity.max(axis=1))
    yield f"Obs_catch_{number}", fit.model.observed("catch").value[k]
    yield f"Pred_catch_{number}", details["catch"][k]
    yield f"C_fsh_{number}", columns(years, details["catch_at_age"][k])
    yield f"sel_fsh_{number}", columns(number, years, selectivity)
    yield f"Sel_Fshry_{number}", [*found.selectivity_penalties(fishery), 0]
    yield f"wt_fsh_{number}", columns(years, found.model.setup.fishery_weight[k])
    yield from _composition_blocks(fit, fishery, number)


def _catchability_blocks(fit: Fit, found: Quantities, index: Index, k: int) -> Iterator[Block]:
    model, number = found.model, k + 1
    q, power = found.more["q"][k], np.exp(fit.parameters["log_q_power"][k])  # q by year
    seen = q[index.years - model.fitted_spec.first_year]
    if seen.size:
        years = np.arange(index.years[0], index.years[-1] + 1)
        yield f"q_{number}", columns(years, seen[np.searchsorted(index.years, years, "right") - 1] ** power)
        yield f"Index_Q_{number}", seen
    prior = found.prior("log_q", k) + found.prior("log_q_power", k)
    prior += found.prior("q_step", model.setup.q_steps[k].any(axis=0))
    yield f"Q_Survey_{number}", [prior, seen[0] if seen.size else q[0], index.q.value, index.q.cv]
    yield f"Q_power_Survey_{number}", [prior, power, index.q_power.value, index.q_power.cv]


def _loss(fit: Fit, entry: str, rows: slice) -> float:
    return float(fit.pointwise[entry]["loss"][rows].sum()) if entry in fit.pointwise else 0.0


def index_blocks(fit: Fit, found: Quantities, index: Index) -> Iterator[Block]:
    spec = found.model.fitted_spec
    k = spec.indices.index(index)
    number, rows = k + 1, _rows([len(other.years) for other in spec.indices], k)
    if index.years.size:
        observed, expected = fit.model.observed("index").value[rows], fit.pointwise["index"]["expected"][rows]
        residuals = (
            (observed - expected) / index.se,
            np.log(observed / expected) / found.model.setup.sightings.sd[rows],
        )
        yield f"Obs_Survey_{number}", columns(index.years, observed, expected, index.se, *residuals)
    yield from _catchability_blocks(fit, found, index, k)
    yield f"sel_ind_{number}", columns(number, spec.years, fit.detail_values["index_selectivity"][k])
    yield f"Survey_Index_{number}", _loss(fit, "index", rows)
    yield (
        f"Age_Survey_{number}",
        _loss(fit, "index_age", _rows([len(it.ages.years) for it in spec.indices], k)),
    )
    yield f"Sel_Survey_{number}", found.selectivity_penalties(index)
    yield f"wt_ind_{number}", columns(spec.years, found.model.setup.index_weight[k])
    yield from _composition_blocks(fit, index, number)
