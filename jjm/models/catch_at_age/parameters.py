"""The catch-at-age model's parameters: their labels, starting values, phases, bounds and priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jjm.engine.definition.priors import LogPenalty, Penalty, PriorTerm
from jjm.models.catch_at_age import selectivity
from jjm.models.catch_at_age.recruitment import all_regimes, recruit_years
from jjm.models.catch_at_age.setup import Setup
from jjm.models.catch_at_age.spec import (
    DEVIATION_BOUNDS,
    LOG_F_BOUNDS,
    LOG_P3_BOUNDS,
    M_BOUNDS,
    M_OFFSET_BOUNDS,
    M_STEP_BOUNDS,
    STEEPNESS_BOUNDS,
    CatchAtAgeSpec,
    Estimable,
    Steps,
)

UNBOUNDED = (-np.inf, np.inf)
DEVIATION_PHASE = 2

START_DEPLETION = 0.5  # starting F and q assume a stock at this share of its unfished biomass
START_HARVEST = 0.15  # and R0 one of which the largest catch is this share
FIXED_R0_HARVEST = 0.02  # JJM has no field for the value of a fixed R0, and sets it from these two
FIXED_R0_F = 0.05


@dataclass(frozen=True)
class Leaf:
    """One entry of the parameter dict. Phases, bounds and the prior's sd broadcast to the start's shape."""

    axes: dict[str, Any]  # labels by dimension
    start: Any
    phase: Any
    bounds: tuple[Any, Any] = UNBOUNDED
    prior_sd: Any = None  # the prior is centred on the start unless `prior_centre` is given
    prior_centre: Any = None


def leaves(spec: CatchAtAgeSpec, setup: Setup) -> dict[str, Leaf]:
    """Every parameter. Those that only years after the setup's last would inform have phase 0."""
    last_year, regimes = spec.first_year + int(setup.last), all_regimes(spec)
    stocks = [stock.name for stock in spec.stocks]
    by_regime = {"regime": [f"{stocks[s]},{regime.first_year}" for s, regime in regimes]}
    begun = np.array([regime.first_year <= last_year for _, regime in regimes])
    r0_phase = np.array([regime.r0_phase for _, regime in regimes])
    log_r0, biomass = _starting_scale(spec, setup)
    catch = np.array([fishery.catch for fishery in spec.fisheries])
    log_f = np.log(np.clip(catch / biomass[setup.fishery_stock, None], np.exp(LOG_F_BOUNDS[0] + 1), 1.0))
    years = recruit_years(spec)

    def of_sets(kind: str, field: str, **options: Any) -> Leaf:
        sets = getattr(spec, f"{kind}_sets")
        return _estimable(
            {f"{kind}_set": [each.name for each in sets]}, [getattr(s, field) for s in sets], **options
        )

    by_index = {"index": [index.name for index in spec.indices]}
    offsets = [
        (m, *change)
        for m in spec.mortality_sets
        for change in zip(m.change_ages, m.change_values, strict=True)
    ]
    result = {
        "mean_log_recruits": Leaf(by_regime, log_r0, begun.astype(int)),
        "log_r0": Leaf(
            by_regime, np.where(r0_phase > 0, log_r0, _fixed_log_r0(spec, last_year)), r0_phase * begun
        ),
        "recruit_deviation": Leaf(
            {"stock": stocks, "recruit_year": years},
            np.zeros((len(stocks), years.size)),
            DEVIATION_PHASE * (years <= last_year),
            DEVIATION_BOUNDS,
        ),
        "steepness": of_sets("recruitment", "steepness", bounds=STEEPNESS_BOUNDS),
        "log_sigma_r": of_sets("recruitment", "sigma_r"),
        "log_f": Leaf(
            {"fishery": [f.name for f in spec.fisheries], "year": spec.years},
            log_f,
            setup.fishing,
            LOG_F_BOUNDS,
        ),
        "M": of_sets("mortality", "m", bounds=M_BOUNDS),
        "m_offset": Leaf(
            {"m_change": [f"{m.name},{age}" for m, age, _ in offsets]},
            np.log([value / m.m.value for m, _, value in offsets]),
            [m.change_phase for m, _, _ in offsets],
            M_OFFSET_BOUNDS,
            prior_sd=[m.m.cv for m, _, _ in offsets],
            prior_centre=0.0,
        ),
        "m_step": _walk(
            "m_step_year", stocks, [stock.m_steps for stock in spec.stocks], last_year, M_STEP_BOUNDS
        ),
        **{f"log_{field}": of_sets("growth", field) for field in ("linf", "k", "first_length", "length_cv")},
        "log_q": _catchability(
            spec, biomass[setup.index_stock], _estimable(by_index, [i.q for i in spec.indices])
        ),
        "log_q_power": _estimable(by_index, [index.q_power for index in spec.indices]),
        "q_step": _walk("q_step_year", by_index["index"], [i.q_steps for i in spec.indices], last_year),
        **_selectivity(spec, last_year),
    }
    return {name: leaf for name, leaf in result.items() if np.size(leaf.start)}


def _estimable(axes: dict[str, Any], given: Sequence[Estimable], bounds: Any = None) -> Leaf:
    """A parameter with a lognormal prior: on its own scale if it has bounds, else on the log scale."""
    values = np.array([each.value for each in given], dtype=float)
    if bounds is None:
        values = np.log(np.maximum(values, 1e-300))  # files without lengths may give growth as zeros
    return Leaf(
        axes, values, [each.phase for each in given], bounds or UNBOUNDED, [each.cv for each in given]
    )


def _walk(dim: str, names: list[str], walks: list[Steps], last_year: int, bounds: Any = UNBOUNDED) -> Leaf:
    steps = [
        (f"{name},{year}", walk.phase * (year <= last_year), sd)
        for name, walk in zip(names, walks, strict=True)
        for year, sd in zip(walk.years, walk.sd, strict=True)
    ]
    labels, phases, sds = zip(*steps, strict=True) if steps else ((), (), ())
    return Leaf({dim: list(labels)}, np.zeros(len(steps)), phases, bounds, sds)


def _catchability(spec: CatchAtAgeSpec, biomass: Any, leaf: Leaf) -> Leaf:
    """An estimated q with a vague prior starts where the index matches the starting stock."""
    start = leaf.start.copy()
    for i, index in enumerate(spec.indices):
        if index.q.phase > 0 and index.q.cv > 1 and index.values.size:
            start[i] = np.log(index.values).mean() - index.q_power.value * np.log(biomass[i])
    return Leaf(leaf.axes, start, leaf.phase, prior_sd=leaf.prior_sd, prior_centre=leaf.start)


def _selectivity(spec: CatchAtAgeSpec, last_year: int) -> dict[str, Leaf]:
    result = {}
    for form in selectivity.FORMS:
        rows = [block for block in selectivity.blocks(spec) if block.form == form]
        if not rows:
            continue
        start = [selectivity.starting_values(block) for block in rows]
        phase = np.array([block.fleet.selectivity.phase * (block.first_year <= last_year) for block in rows])
        if form == "coefficients":
            labels = [f"{block.label},{age}" for block in rows for age in spec.ages[: block.classes]]
            phases = np.repeat(phase, [block.classes for block in rows])
            result["log_selectivity"] = Leaf({"coefficient": labels}, np.concatenate(start), phases)
            continue
        names = {"logistic": ["log_slope", "age_50"], "fishery_dome": ["log_p1", "log_p2", "log_p3"]}
        lower, upper = np.full(np.shape(start), -np.inf), np.full(np.shape(start), np.inf)
        if form == "fishery_dome":
            lower[:, 2], upper[:, 2] = LOG_P3_BOUNDS
        elif form == "logistic":
            of_index = [block.fleet in spec.indices for block in rows]
            lower[of_index, 1], upper[of_index, 1] = 0.0, spec.ages.size
        axes = {
            f"{form}_block": [b.label for b in rows],
            f"{form}_part": names.get(form, ["log_p1", "p2", "log_p3"]),
        }
        result[form] = Leaf(axes, np.array(start), phase[:, None], (lower, upper))
    return result


def _biomass_per_recruit(spec: CatchAtAgeSpec, stock: int, mortality: str, f: float) -> float:
    m = next(each.m.value for each in spec.mortality_sets if each.name == mortality)
    return float(spec.stocks[stock].weight @ np.exp(-(m + f) * np.arange(spec.ages.size)))


def _starting_scale(spec: CatchAtAgeSpec, setup: Setup) -> tuple[Any, Any]:
    """ln R0 by regime and a typical biomass by stock, from the catches and so in their unit."""
    largest = (setup.members @ np.array([fishery.catch for fishery in spec.fisheries])).max(axis=1)
    unfished = np.where(largest > 0, largest, largest.max() or 1.0) / START_HARVEST
    r0 = [
        unfished[s] / _biomass_per_recruit(spec, s, regime.mortality, 0.0) for s, regime in all_regimes(spec)
    ]
    return np.log(r0), START_DEPLETION * unfished


def _fixed_log_r0(spec: CatchAtAgeSpec, last_year: int) -> Any:
    """The values at which the official program holds an R0 that is not estimated."""
    result = []
    for s, regime in all_regimes(spec):
        stock = spec.stocks[s]
        end = min((r.first_year for r in stock.regimes if r.first_year > regime.first_year), default=np.inf)
        within = (spec.years >= regime.first_year) & (spec.years < end) & (spec.years <= last_year)
        catches = np.array([f.catch[within] for f in spec.fisheries if f.stock == stock.name])
        mean = catches.mean() if catches.any() else 1.0
        result.append(mean / FIXED_R0_HARVEST / _biomass_per_recruit(spec, s, regime.mortality, FIXED_R0_F))
    return np.log(result)


def priors(given: dict[str, Leaf], positions: dict[str, Any]) -> tuple[PriorTerm, ...]:
    """All the priors as three terms, which keeps the compiled program small."""
    groups: dict[tuple[str, type[LogPenalty | Penalty]], list[Any]] = {}
    for name, leaf in given.items():
        if leaf.prior_sd is not None:
            component = "post_priors_indq" if name in ("log_q", "log_q_power", "q_step") else "post_priors"
            centre = leaf.start if leaf.prior_centre is None else leaf.prior_centre
            family = LogPenalty if name in ("M", "steepness") else Penalty
            groups.setdefault((component, family), []).append(
                np.broadcast_arrays(positions[name], centre, leaf.prior_sd)
            )
    terms = []
    for (component, family), parts in groups.items():
        at, centre, sd = np.concatenate(parts, axis=1)
        # A fixed parameter may come with a CV of zero, which is no prior should it be released.
        terms.append(
            PriorTerm(at.astype(int), family(centre, np.where(sd != 0, sd, 1.0)), sd != 0, component)
        )
    return tuple(terms)
