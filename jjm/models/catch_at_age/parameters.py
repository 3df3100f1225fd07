"""The catch-at-age model's parameters: their labels, starting values, phases, bounds and priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jjm.engine.definition.priors import MedianPenalty, Penalty, PriorTerm
from jjm.models.catch_at_age import independent_blocks, selectivity, starting
from jjm.models.catch_at_age.options import steepness_bounds
from jjm.models.catch_at_age.recruitment import all_regimes, r0_phase, recruit_years
from jjm.models.catch_at_age.setup import Setup, composition_series, looks_ahead
from jjm.models.catch_at_age.spec import (
    AUTOCORRELATION_BOUNDS,
    DEVIATION_BOUNDS,
    INITIAL_F_BOUNDS,
    LEAST_WIDTH,
    LOG_F_BOUNDS,
    LOG_P3_BOUNDS,
    LOG_THETA_BOUNDS,
    M_BOUNDS,
    M_OFFSET_BOUNDS,
    M_STEP_BOUNDS,
    CatchAtAgeSpec,
    Estimable,
    Fishery,
    Fleet,
    Index,
    Steps,
)
from jjm.models.catch_at_age.starting import Guess

UNBOUNDED = (-np.inf, np.inf)
LOGNORMAL = (
    "M",
    "steepness",
    "initial_f",
    "selectivity_at_age",
    "block_logistic",
)  # priors on unlogged leaves
DEVIATION_PHASE = 2
THETA_PHASE = 4
AT_AGE_START = (0.1, 0.9)  # an estimated selectivity starts within these
LOGISTIC_ROOM = 0.45  # and a logistic's parameters this far from their bounds


@dataclass(frozen=True)
class Leaf:
    """One entry of the parameter dict. Phases, bounds and the prior's sd broadcast to the start's shape."""

    axes: dict[str, Any]  # labels by dimension
    start: Any
    phase: Any
    bounds: tuple[Any, Any] = UNBOUNDED
    prior_sd: Any = None  # NaN for no prior; it is centred on the start unless `prior_centre` is given
    prior_centre: Any = None


def leaves(spec: CatchAtAgeSpec, setup: Setup) -> dict[str, Leaf]:
    """Every parameter. Those that only years after the setup's last would inform have phase 0."""
    last_year, regimes = spec.first_year + int(setup.last), all_regimes(spec)
    stocks = [stock.name for stock in spec.stocks]
    by_regime = {"regime": [f"{stocks[s]},{regime.first_year}" for s, regime in regimes]}
    begun = np.array([regime.first_year <= last_year for _, regime in regimes])
    r0_phases = np.array([r0_phase(spec, regime) for _, regime in regimes])
    guess = starting.guess(spec, setup)
    log_r0 = np.where(r0_phases > 0, guess.log_recruits, starting.fixed_log_r0(spec, setup))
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
        "mean_log_recruits": Leaf(by_regime, guess.log_recruits, begun.astype(int)),
        "log_r0": Leaf(by_regime, log_r0, r0_phases * begun),
        "recruit_deviation": Leaf(
            {"stock": stocks, "recruit_year": years},
            np.zeros((len(stocks), years.size)),
            DEVIATION_PHASE * (years <= last_year),
            DEVIATION_BOUNDS,
        ),
        "steepness": of_sets("recruitment", "steepness", bounds=steepness_bounds(spec)),
        "log_sigma_r": of_sets("recruitment", "sigma_r"),
        "log_f": _fishing(spec, setup, guess),
        "M": of_sets("mortality", "m", bounds=M_BOUNDS),
        "m_offset": Leaf(
            {"m_change": [f"{m.name},{age}" for m, age, _ in offsets]},
            np.log([value / m.m.value for m, _, value in offsets]),
            [m.change_phase for m, _, _ in offsets],
            M_OFFSET_BOUNDS,
            prior_sd=[m.m.prior_sd for m, _, _ in offsets],
            prior_centre=0.0,
        ),
        "m_step": _walk(
            "m_step_year", stocks, [stock.m_steps for stock in spec.stocks], last_year, M_STEP_BOUNDS
        ),
        **{f"log_{field}": of_sets("growth", field) for field in ("linf", "k", "first_length", "length_cv")},
        "log_q": _catchability(spec, guess.seen, _estimable(by_index, [i.q for i in spec.indices])),
        "log_q_power": _estimable(by_index, [index.q_power for index in spec.indices]),
        "q_step": _walk("q_step_year", by_index["index"], [i.q_steps for i in spec.indices], last_year),
        **_selectivity(spec, last_year),
        **_block_leaves(spec, setup),
        **_start_leaves(spec, guess),
        **_optional_leaves(spec, setup),
    }
    return {name: leaf for name, leaf in result.items() if np.size(leaf.start)}


def _estimable(axes: dict[str, Any], given: Sequence[Estimable], bounds: Any = None) -> Leaf:
    """A parameter with a lognormal prior: on its own scale if it has bounds, else on the log scale."""
    shape = [len(labels) for labels in axes.values()]
    values, cv, phase = np.array([(it.value, it.prior_sd, it.phase) for it in given], dtype=float).T.reshape(
        3, *shape
    )
    if bounds is None:
        values = np.log(np.maximum(values, 1e-300))  # files without lengths may give growth as zeros
    return Leaf(axes, values, phase.astype(int), bounds or UNBOUNDED, cv)


def _walk(dim: str, names: list[str], walks: list[Steps], last_year: int, bounds: Any = UNBOUNDED) -> Leaf:
    steps = [
        (f"{name},{year}", walk.phase * (year <= last_year), sd)
        for name, walk in zip(names, walks, strict=True)
        for year, sd in zip(walk.years, walk.sd, strict=True)
    ]
    labels, phases, sds = zip(*steps, strict=True) if steps else ((), (), ())
    return Leaf({dim: list(labels)}, np.zeros(len(steps)), phases, bounds, sds)


def _catchability(spec: CatchAtAgeSpec, seen: Any, leaf: Leaf) -> Leaf:
    """An estimated q with a vague prior starts where the index matches the starting stock."""
    start, phase = leaf.start.copy(), leaf.phase.copy()
    for i, index in enumerate(spec.indices):
        if not index.q.prior and not (index.emphasis and index.values.size):
            phase[i] = 0  # only its compositions count
        vague = not index.q.prior or index.q.cv > 1
        if index.q.phase > 0 and vague and index.values.size:
            start[i] = np.log(index.values).mean() - index.q_power.value * np.log(seen[i])
    return Leaf(leaf.axes, start, phase, prior_sd=leaf.prior_sd, prior_centre=leaf.start)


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


def _last_seen(spec: CatchAtAgeSpec, setup: Setup, fleet: Fleet) -> int:
    """The position of the last year whose observations count. A survey may lead the catch by one."""
    return int(setup.last) + int(isinstance(fleet, Index) and looks_ahead(spec, fleet))


def _block_leaves(spec: CatchAtAgeSpec, setup: Setup) -> dict[str, Leaf]:
    """The independent blocks. A value is estimated only if a fleet uses it, at an age that it sees."""
    seen = np.zeros((setup.selectivity.block.max() + 1 + len(spec.selectivity_blocks), spec.ages.size), bool)
    fleet_ages = [*np.ones((len(spec.fisheries), spec.ages.size)), *setup.index_ages]
    for fleet, rows, ages in zip(spec.fleets, setup.selectivity.block, fleet_ages, strict=True):
        years = [spec.years[fleet.catch > 0] if isinstance(fleet, Fishery) else getattr(fleet, "years", [])]
        years += [each.years[each.sample_size > 0] for each in (fleet.ages, fleet.lengths)]
        at = np.concatenate(years).astype(int) - spec.first_year
        seen[rows[np.minimum(at[at <= _last_seen(spec, setup, fleet)], setup.last)]] |= ages > 0
    seen = seen[len(setup.selectivity.ages) :]

    result = {}
    if at_age := independent_blocks.of_form(spec, "at_age"):
        labels = [f"{block.name},{age}" for block in at_age for age in spec.ages[: len(block.values)]]
        leaf = _estimable({"block_age": labels}, [it for block in at_age for it in block.values], (0.0, 1.0))
        assert setup.selectivity.independent is not None
        informed = np.isin(np.arange(len(labels)), setup.selectivity.independent.value[seen[: len(at_age)]])
        result["selectivity_at_age"] = _started_within(leaf, informed, *AT_AGE_START)
    if logistic := independent_blocks.of_form(spec, "logistic"):
        axes = {"logistic_name": [block.name for block in logistic], "logistic_value": ["age_50", "width"]}
        lower, upper = np.array([spec.first_age - 1, LEAST_WIDTH]), np.array([spec.last_age, spec.ages.size])
        leaf = _estimable(axes, [it for block in logistic for it in block.values], (lower, upper))
        used = seen[len(at_age) : len(at_age) + len(logistic)].any(axis=1, keepdims=True)
        result["block_logistic"] = _started_within(leaf, used, lower + LOGISTIC_ROOM, upper - LOGISTIC_ROOM)
    return result


def _started_within(leaf: Leaf, informed: Any, lowest: Any, highest: Any) -> Leaf:
    """Estimated values start clear of their bounds, where a search is slow to leave. Priors stay put."""
    phase = np.where(informed, leaf.phase, 0)
    start = np.where(phase > 0, np.clip(leaf.start, lowest, highest), leaf.start)
    return replace(leaf, start=start, phase=phase, prior_centre=leaf.start)


def _start_leaves(spec: CatchAtAgeSpec, guess: Guess) -> dict[str, Leaf]:
    by_stock = {"stock": [stock.name for stock in spec.stocks]}
    if spec.start == "equilibrium":
        return {"initial_f": _estimable(by_stock, [it.initial_f for it in spec.stocks], INITIAL_F_BOUNDS)}
    if spec.start == "unfished":
        return {}
    numbers, phase = guess.numbers[:, 1:], 1
    if spec.asap is not None and not spec.asap.estimate_first_numbers:
        numbers, phase = np.array([spec.asap.first_numbers[1:]]), 0
    log_numbers = np.log(numbers)
    bounds = (log_numbers + DEVIATION_BOUNDS[0], log_numbers + DEVIATION_BOUNDS[1])
    return {"log_first_numbers": Leaf(by_stock | {"older_age": spec.ages[1:]}, log_numbers, phase, bounds)}


def _optional_leaves(spec: CatchAtAgeSpec, setup: Setup) -> dict[str, Leaf]:
    result, sets = {}, spec.recruitment_sets
    if any(each.autocorrelation is not None for each in sets):
        given = [each.autocorrelation or Estimable(0.0, prior=False) for each in sets]
        axes = {"recruitment_set": [each.name for each in sets]}
        result["autocorrelation"] = _estimable(axes, given, AUTOCORRELATION_BOUNDS)
    if setup.sightings.ahead is not None:
        names, phase = [stock.name for stock in spec.stocks], DEVIATION_PHASE * setup.next_recruits_seen
        result["next_recruit_deviation"] = Leaf(
            {"stock": names}, np.zeros(len(names)), phase, DEVIATION_BOUNDS
        )
    if spec.compositions == "dirichlet_multinomial":
        labels, phases = [], []
        for fleet, field in composition_series(spec):
            rows = getattr(fleet, field)
            counted = (rows.years <= spec.first_year + _last_seen(spec, setup, fleet)) & (
                rows.sample_size > 1
            )
            labels.append(f"{selectivity.fleet_label(spec, fleet)},{field.removesuffix('s')}")
            phases.append(THETA_PHASE if counted.any() else 0)
        result["log_theta"] = Leaf({"composition": labels}, np.zeros(len(labels)), phases, LOG_THETA_BOUNDS)
    return result


def _fishing(spec: CatchAtAgeSpec, setup: Setup, guess: Guess) -> Leaf:
    start, phase = guess.log_f.copy(), setup.fishing.copy()
    for k, given in enumerate(spec.asap.first_f if spec.asap else ()):
        if given.phase <= 0:
            start[k, 0], phase[k, 0] = np.log(given.value), 0
    return Leaf({"fishery": [f.name for f in spec.fisheries], "year": spec.years}, start, phase, LOG_F_BOUNDS)


def priors(given: dict[str, Leaf], positions: dict[str, Any]) -> tuple[PriorTerm, ...]:
    """All the priors as three terms, which keeps the compiled program small."""
    groups: dict[tuple[str, type[MedianPenalty | Penalty]], list[Any]] = {}
    for name, leaf in given.items():
        if leaf.prior_sd is not None:
            component = "post_priors_indq" if name in ("log_q", "log_q_power", "q_step") else "post_priors"
            centre = leaf.start if leaf.prior_centre is None else leaf.prior_centre
            family = MedianPenalty if name in LOGNORMAL else Penalty
            columns = np.reshape(np.broadcast_arrays(positions[name], centre, leaf.prior_sd), (3, -1))
            stated = ~np.isnan(columns[2])
            if family is MedianPenalty:
                stated &= columns[1] > 0  # a value that is fixed at zero has none
            if stated.any():
                groups.setdefault((component, family), []).append(columns[:, stated])
    terms = []
    for (component, family), parts in groups.items():
        at, centre, sd = np.concatenate(parts, axis=1)
        # A fixed parameter may come with a CV of zero, which is no prior should it be released.
        terms.append(
            PriorTerm(at.astype(int), family(centre, np.where(sd != 0, sd, 1.0)), sd != 0, component)
        )
    return tuple(terms)
