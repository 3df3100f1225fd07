"""A fit's arrays as pandas tables and xarray data sets. Both libraries load only when one is asked for."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from jjm.engine.definition.model import Findings, Model
from jjm.engine.definition.observations import by_row

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

DIGEST_ROWS = 30
AT_AGE = ["quantity", "stock", "fleet", "year", "age", "estimate"]


def dims_of(model: Model, name: str, value: Any) -> tuple[str, ...]:
    """The declared dimensions of an array, or made-up ones."""
    dims = model.dims.get(name, ())
    return dims if len(dims) == np.ndim(value) else tuple(f"{name}_dim_{i}" for i in range(np.ndim(value)))


def labelled(model: Model, arrays: Mapping[str, Any]) -> "xr.Dataset":
    import xarray as xr

    variables = {
        name: (
            dims_of(model, name, value),
            value,
            {"units": model.units[name]} if name in model.units else {},
        )
        for name, value in arrays.items()
    }
    used = {dim for dims, _, _ in variables.values() for dim in dims}
    return xr.Dataset(variables, {dim: np.asarray(model.coords[dim]) for dim in model.coords if dim in used})


def parameters(fit: Findings) -> "pd.DataFrame":
    import pandas as pd

    model, names = fit.model, fit.model.elements.names
    status = np.select(
        [model.held, ~model.free, np.isin(names, fit.on_bound), np.isin(names, fit.confounded), model.random],
        ["held", "fixed", "on bound", "confounded", "random"],
        "estimated",
    )
    intervals = np.array([fit.intervals.get(name, (np.nan, np.nan)) for name in names])
    estimates = np.where(model.held, np.nan, fit.estimate)
    columns = {"parameter": names, "estimate": estimates, "se": fit.errors, "status": status}
    columns |= {"lower_bound": model.lower, "upper_bound": model.upper}
    return pd.DataFrame(columns | {"profile_lower": intervals[:, 0], "profile_upper": intervals[:, 1]})


def _derived_rows(fit: Findings) -> Iterator[tuple[str, str, Any, float, float]]:
    """Quantity, the other labels joined, year or None, estimate and error of each derived value."""
    model = fit.model
    for name, value in fit.derived_values.items():
        dims = dims_of(model, name, value)
        order = np.argsort([dim == "year" for dim in dims], kind="stable")
        axes = [model.coords.get(dims[i], range(np.shape(value)[i])) for i in order]
        values, errors = (np.transpose(a, order).ravel() for a in (value, fit.derived_errors[name]))
        for label, estimate, error in zip(product(*axes), values, errors, strict=True):
            others, year = (label[:-1], label[-1]) if "year" in dims else (label, None)
            yield name, ",".join(map(str, others)), year, estimate, error


def series(fit: Findings) -> "pd.DataFrame":
    import pandas as pd

    rows = [row for row in _derived_rows(fit) if row[2] is not None]
    table = pd.DataFrame(rows, columns=["quantity", "stock", "year", "estimate", "se"])
    if any(method == "peel" for method, _ in fit.model.changes):
        table = table[table["year"] <= fit.model.last_reported_year].reset_index(drop=True)
    return table


def quantities(fit: Findings) -> "pd.DataFrame":
    import pandas as pd

    rows = [(name, label, *rest) for name, label, year, *rest in _derived_rows(fit) if year is None]
    return pd.DataFrame(rows, columns=["quantity", "label", "estimate", "se"])


def at_age(fit: Findings) -> "pd.DataFrame":
    """The details that are by year and age, and by one stock or fleet at most."""
    import pandas as pd

    model, frames = fit.model, []
    stocks = model.coords.get("stock", ())
    for name, value in fit.detail_values.items():
        dims = dims_of(model, name, value)
        if dims[-2:] != ("year", "age") or dims[:-2] not in (
            (),
            ("stock",),
            ("fishery",),
            ("index",),
            ("fleet",),
        ):
            continue
        axes = [model.coords.get(dim, range(size)) for dim, size in zip(dims, np.shape(value), strict=True)]
        owners = [dim if dim == "stock" else "fleet" for dim in dims[:-2]]
        frame = pd.MultiIndex.from_product(axes, names=[*owners, "year", "age"]).to_frame(index=False)
        blanks = {"stock": stocks[0] if len(stocks) == 1 else "", "fleet": ""}
        frame = frame.assign(**{key: blank for key, blank in blanks.items() if key not in frame})
        frames.append(frame.assign(quantity="f" if name == "f_at_age" else name, estimate=np.ravel(value)))
    if not frames:
        return pd.DataFrame(columns=AT_AGE)
    return pd.concat(frames, ignore_index=True)[AT_AGE].dropna(subset="estimate").reset_index(drop=True)


def observations(fit: Findings) -> "pd.DataFrame":
    """`loss` is a whole row's part of the objective, so a composition's stands in its first bin alone."""
    import pandas as pd

    columns = ["data", "kind", "source", "year", "bin", "observed", "expected", "residual", "weight", "loss"]
    frames = []
    for name, parts in fit.pointwise.items():
        (value, weight), labels, rows = (
            fit.model.observed(name),
            fit.model.labels.get(name),
            parts["loss"].shape,
        )
        weight = by_row(weight, rows)
        count = int(np.prod(rows))
        width = np.size(value) // max(count, 1)
        binned = np.ndim(value) > len(rows)
        of_rows = {
            "source": labels.source if labels else name,
            "year": labels.year if labels else np.nan,
            "weight": weight,
        }
        bins = labels.bins if labels and labels.bins is not None else np.arange(width) if binned else [np.nan]
        frame = pd.DataFrame(
            {key: np.repeat(np.broadcast_to(v, rows).ravel(), width) for key, v in of_rows.items()}
        )
        frame = frame.assign(
            data=name,
            kind=labels.kind if labels else "",
            bin=np.tile(np.asarray(bins, dtype=float), count),
            observed=np.ravel(value),
            expected=np.ravel(parts["expected"]),
            residual=np.ravel(parts["residual"]),
            loss=np.outer(parts["loss"], np.arange(width) == 0).ravel(),
        )
        if labels and labels.age is not None:
            frame["bin"] = np.repeat(np.broadcast_to(labels.age, rows), width).astype(float)
        frames.append(frame.loc[frame["weight"] > 0, columns])
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)


def digest(fit: Findings) -> list["pd.DataFrame"]:
    """The few short tables that a printed fit shows."""
    import pandas as pd

    components = pd.DataFrame({"component": list(fit.components), "value": list(fit.components.values())})
    free = fit.model.free
    sizes = np.zeros(free.size)
    for at in fit.model.layout.positions.values():
        sizes[at] = free[np.unique(at)].sum()
    shown = free if free.sum() <= DIGEST_ROWS else free & (sizes <= 3)
    estimates = parameters(fit).loc[shown].dropna(axis="columns", how="all")
    estimates = estimates.drop(columns=["lower_bound", "upper_bound"], errors="ignore")
    latest = series(fit).dropna(subset="estimate").groupby(["quantity", "stock"], sort=False).tail(1)
    return [t.head(2 * DIGEST_ROWS) for t in (components, estimates, latest, quantities(fit)) if len(t)]
