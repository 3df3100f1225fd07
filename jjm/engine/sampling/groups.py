"""What the model says at each draw, laid out as ArviZ's groups."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jjm.engine.compiling.program import program
from jjm.engine.compiling.runtime import on_all_cores
from jjm.engine.definition.model import Model
from jjm.engine.definition.observations import Distribution, by_row
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.results.result import Fit
from jjm.engine.results.tables import dims_of
from jjm.engine.sampling.target import PRIOR, parts

CHUNK = 25
LARGE = 500  # simulated entries with more values are most of a posterior's size, so get single precision
SAMPLE = ("chain", "draw")


@program()
def _describe(problem: Problem, xs: jax.Array, keys: jax.Array) -> dict[str, Any]:
    def one(x: jax.Array, key: jax.Array) -> dict[str, Any]:
        terms, pointwise = problem.terms(x), problem.pointwise(x)
        arrays = {} if pointwise else {str(name): -jnp.asarray(t) for name, t in terms.items() if np.ndim(t)}
        simulated = problem.simulate(x, jax.random.wrap_key_data(key, impl="threefry2x32"))
        return {
            "derived": problem.derived(x),
            "parts": parts(problem, x),
            "declared": {str(n): jnp.zeros(()) for n, t in terms.items() if isinstance(t, Distribution)},
            "arrays": {name: value for name, value in arrays.items() if name != PRIOR},
            "pointwise": {name: (each["loss"], each["log_prob"]) for name, each in pointwise.items()},
            "simulated": {k: v.astype(jnp.float32) if v.size > LARGE else v for k, v in simulated.items()},
        }

    return jax.vmap(one)(xs, keys)


def describe(fit: Fit, values: Any, generator: np.random.Generator) -> dict[str, Any]:
    """Derived quantities, terms and simulated data [chain, draw, ...] at the free elements' values."""
    problem, count = jax.device_put(fit.model.problem), values.shape[0] * values.shape[1]
    flat: Matrix = values.reshape(count, -1)
    chunks = np.minimum(np.arange(-(-count // CHUNK) * CHUNK), count - 1).reshape(-1, CHUNK)
    keys = generator.integers(2**32, size=(count, 2), dtype=np.uint32)

    def one(rows: Any) -> Any:
        xs = np.tile(fit.estimate, (CHUNK, 1))
        xs[:, fit.model.free] = flat[rows]
        return jax.device_get(_describe(problem, xs, keys[rows]))

    return jax.tree.map(
        lambda *each: np.concatenate(each)[:count].reshape(values.shape[:2] + each[0].shape[1:]),
        *on_all_cores(one, chunks),
    )


def _unused(name: str, taken: Iterable[str]) -> str:
    """A name that netCDF can hold and that no dimension or other variable has."""
    name = re.sub(r"[/\x00-\x1f]", "_", name).strip() or "unnamed"
    while name in taken:
        name += "_"
    return name


def variables(fit: Fit) -> dict[tuple[str, str], str]:
    """The posterior's variable for each ("parameter", leaf) that is estimated and each ("derived", name)."""
    model, names = fit.model, dict[tuple[str, str], str]()
    dims = {*SAMPLE, *(dim for each in model.dims.values() for dim in each)}
    keys = [("parameter", name) for name, at in model.layout.positions.items() if model.free[at].any()]
    for key in [*keys, *(("derived", name) for name in fit.derived_values)]:
        names[key] = _unused(key[1], {*dims, *names.values()})
    return names


def _dataset(arrays: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
    """Every dimension gets labels, as ArviZ expects."""
    data = xr.Dataset(arrays)
    own = {d: np.asarray(coords[str(d)]) for d, n in data.sizes.items() if len(coords.get(str(d), ())) == n}
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()} | own)


def posterior(fit: Fit, values: Any, derived: Mapping[str, Any]) -> xr.Dataset:
    model, arrays = fit.model, {}
    whole = np.tile(fit.estimate, (*values.shape[:2], 1))
    whole[..., model.free] = values
    for (kind, name), variable in variables(fit).items():
        value = whole[..., model.layout.positions[name]] if kind == "parameter" else derived[name]
        units = {"units": model.units[name]} if name in model.units else {}
        arrays[variable] = ((*SAMPLE, *dims_of(model, name, value[0, 0])), value, units)
    return _dataset(arrays, model.coords)


def _rows(model: Model, name: str, rows: tuple[int, ...]) -> tuple[Any, tuple[str, ...], dict[str, Any]]:
    """Which rows of an observed entry to keep, their dimensions and their labels.

    Rows that do not count would spoil cross-validation, so where there may be some the rest form one list.
    """
    (value, weight), labels = model.observed(name), model.labels.get(name)
    counts = by_row(weight, rows) > 0
    if labels is None and counts.all():
        return ..., dims_of(model, name, value), {}
    row, bins = _unused(f"{name}_row", ()), _unused(f"{name}_bin", ())
    coords: dict[str, Any] = {row: np.flatnonzero(counts)}
    if labels is not None:
        for title, each in (("source", labels.source), ("year", labels.year)):
            coords[_unused(f"{name}_{title}", ())] = (row, np.broadcast_to(each, rows)[counts])
        coords |= {} if labels.bins is None else {bins: np.asarray(labels.bins)}
    return counts, (row, bins)[: 1 + np.ndim(value) - len(rows)], coords


def others(fit: Fit, described: Mapping[str, Any], stats: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """Every group but the posterior itself. Those with nothing to hold are left out."""
    model, terms = fit.model, described["parts"]
    entries: dict[str, dict[str, Any]] = {
        "log_likelihood": {},
        "posterior_predictive": {},
        "observed_data": {},
    }
    labels: dict[str, Any] = {}
    for name, (loss, log_prob) in described["pointwise"].items():
        keep, dims, coords = _rows(model, name, loss.shape[2:])
        # The loss is what was sampled, weights and all; the density supplies the constant that it leaves out.
        pointwise = ((log_prob + loss)[:1, :1] - loss)[:, :, keep]
        if pointwise.size:
            variable, labels = _unused(name, {*SAMPLE, *dims}), labels | coords
            entries["log_likelihood"][variable] = ((*SAMPLE, *dims)[: pointwise.ndim], pointwise)
            entries["posterior_predictive"][variable] = (
                (*SAMPLE, *dims),
                described["simulated"][name][:, :, keep],
            )
            entries["observed_data"][variable] = (dims, np.asarray(model.observed(name).value)[keep])
    for name, value in described["arrays"].items():
        variable = _unused(name, SAMPLE)
        entries["log_likelihood"][variable] = ((*SAMPLE, *dims_of(model, variable, value[0, 0])), value)
    entries["sample_stats"] = {name: (SAMPLE, value) for name, value in stats.items()}
    entries["log_prior"] = {PRIOR: (SAMPLE, -terms[PRIOR])} if terms[PRIOR].any() else {}
    groups = {title: _dataset(arrays, model.coords) for title, arrays in entries.items() if arrays}
    for title, data in groups.items():
        groups[title] = data.assign_coords(
            {k: v for k, v in labels.items() if (v[0] if isinstance(v, tuple) else k) in data.dims}
        )
    likelihood = [name in described["declared"] if described["declared"] else name != PRIOR for name in terms]
    arrays = {"value": ((*SAMPLE, "term"), np.stack(list(terms.values()), axis=-1))}
    groups["objective"] = _dataset(arrays, {"term": list(terms)}).assign_coords(
        likelihood=("term", likelihood)
    )
    return groups
