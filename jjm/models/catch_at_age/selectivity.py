"""Every fleet's selectivity blocks as the rows of one matrix, and the penalties on them.

B counts the blocks. JJM's come first, by form, fleet and year, so a block's predecessor is the row above.
The independent blocks follow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.selectivity import log_double_logistic, log_logistic
from jjm.models.catch_at_age import independent_blocks
from jjm.models.catch_at_age.independent_blocks import IndependentBlocks
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Fishery, Fleet

LEVEL_WEIGHT = 20.0  # pins the mean of a block's coefficients, which normalising would leave free
FIRST_DOME_WEIGHTS = (0.5, 0.1, 1.0)  # on the squared logs of a fishery's p1, p2 and p3
LATER_DOME_WEIGHTS = (0.1, 0.1, 5.0)
START_FLOOR = 1e-7  # lets a coefficient be given as zero

FORMS = ("coefficients", "logistic", "fishery_dome", "index_dome")


class Block(NamedTuple):
    form: str  # one of FORMS
    fleet: Fleet
    label: str  # "fleet,first year"
    first_year: int
    classes: int  # selectivity is flat beyond this many age classes


class Selectivities(NamedTuple):
    block: Any  # [fleets, years]: the row that each fleet uses
    ages: Any  # [B, A]: the age at which a block's curve is read
    coefficient: Any  # [coefficient blocks, A]: positions in `log_selectivity`
    means: Any  # [2, coefficient blocks, A]: weights of the normalising mean, and of the pinned one
    level_weight: Any  # [coefficient blocks]
    step_weight: Any  # [2, B − 1], for the fisheries' component and the indices'
    curvature_weight: Any  # [2, B]
    decline_weight: Any  # [2, B, A − 1]
    dome_weight: Any  # [fishery dome blocks, 3]
    independent: IndependentBlocks | None


def fleet_label(spec: CatchAtAgeSpec, fleet: Fleet) -> str:
    """The fleet's name, marked where an index has a fishery's name."""
    clash = not isinstance(fleet, Fishery) and any(fleet.name == f.name for f in spec.fisheries)
    return f"{fleet.name} (index)" if clash else fleet.name


def owner(spec: CatchAtAgeSpec, fleet: Fleet) -> Fleet:
    """The fleet whose selectivity this one uses, following a chain of sharing to its end."""
    for _ in spec.fleets:
        if fleet.shares:
            kind, name = fleet.shares
            fleet = next(f for f in (spec.fisheries if kind == "fishery" else spec.indices) if f.name == name)
    return fleet


def _form(fleet: Fleet) -> str:
    form = fleet.selectivity.form
    return (
        form if form != "double_logistic" else "fishery_dome" if isinstance(fleet, Fishery) else "index_dome"
    )


def _classes(spec: CatchAtAgeSpec, fleet: Fleet) -> int:
    if fleet.selectivity.flat_after is None:
        return spec.ages.size - (fleet.selectivity.form == "logistic" and isinstance(fleet, Fishery))
    return fleet.selectivity.flat_after - spec.first_age + 1


def blocks(spec: CatchAtAgeSpec) -> list[Block]:
    """The blocks of JJM's forms, for the fleets that have their own, in the order of the matrix's rows."""
    return [
        Block(form, fleet, f"{fleet_label(spec, fleet)},{year}", year, _classes(spec, fleet))
        for form in FORMS
        for fleet in spec.fleets
        if _form(fleet) == form and owner(spec, fleet) is fleet
        for year in (spec.first_year, *fleet.selectivity.change_years)
    ]


def starting_values(block: Block) -> Any:
    """A block's parameters at the start, on the scale on which they are estimated."""
    start = np.array(block.fleet.selectivity.start, dtype=float)
    if block.form == "coefficients":
        given = start[: block.classes] + START_FLOOR
        return np.log(given / given.mean())
    logged = {"logistic": [0], "fishery_dome": [0, 1, 2], "index_dome": [0, 2]}[block.form]
    start[logged] = np.log(start[logged])
    return start


def _rows_used(spec: CatchAtAgeSpec, rows: list[Block], last_year: int) -> Any:
    """[fleets, Y]: the row that each fleet uses."""
    named = {block.name: len(rows) + b for b, block in enumerate(independent_blocks.in_order(spec))}
    used = np.zeros((len(spec.fleets), spec.years.size), dtype=np.int32)
    for k, fleet in enumerate(spec.fleets):
        source = owner(spec, fleet)
        record = source.selectivity
        if record.form == "blocks":
            own = [named[name] for name in record.blocks]
        else:
            own = [b for b, block in enumerate(rows) if block.fleet is source]
        for year, row in zip((spec.first_year, *record.change_years), own, strict=False):
            if year <= last_year:
                used[k, year - spec.first_year :] = row
    return used


def arrange(spec: CatchAtAgeSpec, last_year: int) -> Selectivities:
    """Index arrays and penalty weights. Blocks that start after `last_year` get no weight."""
    rows, count = blocks(spec), spec.ages.size
    classes = np.arange(count)
    used = _rows_used(spec, rows, last_year)
    sizes = np.array([block.classes for block in rows], dtype=int)
    flat = np.minimum(classes, sizes[:, None] - 1)
    counts = np.array([block.fleet.selectivity.phase > 0 and block.first_year <= last_year for block in rows])

    listed = np.array([block.form == "coefficients" for block in rows], dtype=bool)
    means = np.ones((2, listed.sum(), count))
    for b, block in enumerate(rows[: listed.sum()]):
        low, high = getattr(block.fleet, "q_ages", (spec.first_age, spec.last_age))
        means[:, b] = (spec.ages >= low) & (spec.ages <= high), classes < block.classes
    domes = [
        np.multiply(FIRST_DOME_WEIGHTS if block.first_year == spec.first_year else LATER_DOME_WEIGHTS, on)
        for block, on in zip(rows, counts, strict=True)
        if block.form == "fishery_dome"
    ]
    return Selectivities(
        used,
        (flat + spec.first_age).astype(float),
        ((np.cumsum(sizes) - sizes)[:, None] + flat)[listed].astype(np.int32),
        means / means.sum(axis=-1, keepdims=True),
        LEVEL_WEIGHT * counts[listed],
        *_shape_weights(spec, used, len(rows) + len(spec.selectivity_blocks), last_year),
        np.reshape(domes, (-1, 3)),
        independent_blocks.arrange(spec),
    )


def _shape_weights(spec: CatchAtAgeSpec, used: Any, size: int, last_year: int) -> tuple[Any, Any, Any]:
    """Weights of the step, curvature and decline penalties.

    A fleet's record is applied to the rows that it uses. So a fleet that shares a selectivity, yet has a
    positive phase, penalises the shared one, as in the official program.
    """
    count = spec.ages.size
    step, curvature, decline = np.zeros((2, size - 1)), np.zeros((2, size)), np.zeros((2, size, count - 1))
    for fleet, row in zip(spec.fleets, used, strict=True):
        record, part = fleet.selectivity, int(not isinstance(fleet, Fishery))
        if record.phase <= 0:
            continue
        changes = [year - spec.first_year for year in record.change_years if year <= last_year]
        if _form(fleet) in ("coefficients", "logistic" if part else "fishery_dome"):
            for y, sd in zip(changes, record.change_sd, strict=False):  # independent blocks have no sd
                step[part, row[y - 1] : row[y]] += 0.5 / sd**2
        if record.form == "coefficients":
            for y in (0, *changes):
                curvature[part, row[y]] += 0.5 / record.curvature**2
                decline[part, row[y], max(count // 2 - 2, 0) : _classes(spec, fleet) - 1] += (
                    0.5 / record.dome**2
                )
    return step, curvature, decline


def log_selectivity(p: dict[str, Any], arranged: Selectivities) -> tuple[jax.Array, jax.Array]:
    """Log selectivity [B, A], and the penalty that pins the level of the coefficients."""
    parts: list[jax.Array] = []
    level = jnp.zeros(())

    def ages(count: int) -> jax.Array:
        first = sum(len(part) for part in parts)
        return arranged.ages[first : first + count]

    if "log_selectivity" in p:
        coefficients = p["log_selectivity"].at[arranged.coefficient].get(mode="promise_in_bounds")
        normaliser, mean = jnp.log(jnp.sum(arranged.means * jnp.exp(coefficients)[None], axis=-1))
        parts.append(coefficients - normaliser[:, None])
        level = jnp.sum(arranged.level_weight * mean**2)
    if "logistic" in p:
        log_slope, age_50 = p["logistic"].T[:, :, None]
        parts.append(log_logistic(ages(len(age_50)), age_50, jnp.exp(log_slope)))
    if "fishery_dome" in p:
        p1, p2, p3 = jnp.exp(p["fishery_dome"]).T[:, :, None]
        parts.append(log_double_logistic(ages(len(p1)), p1, p2, p1 + p2 + p3, p3))
    if "index_dome" in p:
        log_p1, p2, log_p3 = p["index_dome"].T[:, :, None]
        p1, p3 = jnp.exp(log_p1), jnp.exp(log_p3)
        parts.append(log_double_logistic(ages(len(p1)), p1 + p2, p1, 2 * p1 + p2 + p3, p3))
    if arranged.independent is not None:
        parts += independent_blocks.log_selectivity(p, arranged.independent)
    return jnp.concatenate(parts), level


def penalties(
    p: dict[str, Any], arranged: Selectivities, log_selected: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The fisheries' penalties on change over time and shape over age, and the indices'."""
    if not len(arranged.ages):  # every block is independent
        return jnp.zeros(()), jnp.zeros(())
    rise = jnp.diff(log_selected, axis=1)
    fisheries, indices = (
        jnp.sum(arranged.step_weight * jnp.sum(jnp.diff(log_selected, axis=0) ** 2, axis=1)[None], axis=1)
        + jnp.sum(arranged.curvature_weight * jnp.sum(jnp.diff(rise, axis=1) ** 2, axis=1)[None], axis=1)
        + jnp.sum(arranged.decline_weight * jnp.where(rise < 0, rise, 0.0)[None] ** 2, axis=(1, 2))
    )
    if "fishery_dome" in p:
        fisheries += jnp.sum(arranged.dome_weight * p["fishery_dome"] ** 2)
    return fisheries, indices
