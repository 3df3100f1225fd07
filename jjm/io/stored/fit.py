"""A fit's output files, and `fit.nc` read back."""

import json
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import jjm
from jjm.engine import Fit, Model
from jjm.engine.fitting import reproduces
from jjm.engine.results.tables import AT_AGE, dims_of
from jjm.errors import InputError
from jjm.io.files.atomic import check_spares_inputs, staged, write_csv
from jjm.io.files.text import StrPath
from jjm.io.stored.model import get_model, put_model
from jjm.io.stored.netcdf import arrays, plain, put, put_json, reading, writing

FORMAT = "jjm fit"
FORMAT_VERSION = 1
TABLES = ("series.csv", "parameters.csv", "at_age.csv")

_OUTCOME = (
    "objective",
    "components",
    "status",
    "verdict",
    "max_gradient",
    "warnings",
    "on_bound",
    "confounded",
    "evaluations",
    "ends",
    "intervals",
)
_GROUPS = {"derived": "derived_values", "derived_se": "derived_errors", "details": "detail_values"}
_POINTWISE = ("expected", "residual", "loss")


def versions() -> dict[str, str]:
    """What produced a result."""
    packages = {name: version(name) for name in ("jax", "optax", "numpy")}
    return {"jjm": jjm.__version__} | packages | {"python": platform.python_version()}


def json_text(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    finite = json.loads(json.dumps(value, default=plain), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2, ensure_ascii=False) + "\n"


def summary(fit: Fit) -> dict[str, Any]:
    """The content of `summary.json`."""
    quantities: dict[str, Any] = {}
    for name, label, estimate, se in fit.quantities.itertuples(index=False):
        quantities[f"{name}[{label}]" if label else name] = {"estimate": estimate, "se": se}
    return {
        "model": fit.model.name,
        "converged": fit.converged,
        **{key: getattr(fit, key) for key in _OUTCOME if key != "ends"},
        "standard_errors": fit.covariance_matrix is not None,
        "estimated_parameters": int(fit.model.free.sum()),
        "set": {
            k: v for method, call in fit.model.changes if method == "fix" for k, v in call["values"].items()
        },
        "quantities": quantities,
        "conditions": getattr(fit.model, "conditions", ""),
        "versions": versions(),
        "inputs": dict(fit.model.inputs),
    }


def write_fit_files(fit: Fit, folder: Path) -> None:
    """Write the fit's files into a staging folder, for a command that has files of its own to add."""
    (folder / "summary.json").write_bytes(json_text(summary(fit)).encode())
    write_csv(fit.series, folder / "series.csv")
    write_csv(fit.parameter_table, folder / "parameters.csv")
    if len(at_age := fit.at_age):
        write_csv(at_age, folder / "at_age.csv")
    with writing(folder / "fit.nc", FORMAT, FORMAT_VERSION) as file:
        put_fit(file, fit)


def save_fit(fit: Fit, folder: StrPath) -> list[str]:
    """Write `summary.json`, `fit.nc` and the tables into a folder: all, or none. Returns their names."""
    check_spares_inputs(folder, TABLES, fit.model.inputs.values())
    with staged(folder) as stage:
        write_fit_files(fit, stage)
        written = sorted(path.name for path in stage.iterdir())
    if "at_age.csv" not in written:
        _remove_earlier_at_age(Path(folder, "at_age.csv"))
    return written


def _remove_earlier_at_age(path: Path) -> None:
    """It would pass for this fit's. A table of the user's own by that name has another header, and stays."""
    with suppress(OSError):
        if path.read_bytes().startswith(f"{','.join(AT_AGE)}\n".encode()):
            path.unlink()


def put_fit(file: Any, fit: Fit) -> None:
    model = fit.model
    file.attrs.update(objective=fit.objective, converged=int(fit.converged), versions=json.dumps(versions()))
    put(file, "estimate", fit.estimate, ["parameter"], {"parameter": model.elements.names})
    put(file, "se", fit.errors, ["parameter"])
    put(file, "covariance_positions", fit.covariance_positions, ["row"])
    if fit.covariance_matrix is not None:
        put(file, "covariance", fit.covariance_matrix, ["row", "column"])
    put_json(file, "outcome", {key: getattr(fit, key) for key in _OUTCOME})
    for title, field in _GROUPS.items():
        group = file.create_group(title)
        for name, value in getattr(fit, field).items():
            put(group, name, value, dims_of(model, name, value), model.coords)
    for title in _POINTWISE:
        group = file.create_group(title)
        for name, parts in fit.pointwise.items():
            put(group, name, parts[title], [f"{name}_dim_{i}" for i in range(np.ndim(parts[title]))])
    put_model(file.create_group("model"), model, fit.pointwise)


def open_fit(path: StrPath, *, model: Model | None = None) -> Fit:
    """Reopen a `fit.nc`, or the one in a folder.

    A built-in model comes back whole. Of your own Python model the results come back; to refit, profile or
    sample it, pass the model again.
    """
    path = Path(path) / "fit.nc" if Path(path).is_dir() else Path(path)
    with reading(path, FORMAT, FORMAT_VERSION) as file:
        return get_fit(file, path, model)


def get_fit(file: Any, path: StrPath, model: Model | None) -> Fit:
    """The fit that `put_fit` wrote to a file or to a group of one."""
    root = arrays(file)
    outcome = json.loads(root["outcome"])
    outcome["ends"] = [tuple(end) for end in outcome["ends"]]
    outcome["intervals"] = {name: tuple(ends) for name, ends in outcome["intervals"].items()}
    outcome |= {field: arrays(file[title]) for title, field in _GROUPS.items()}
    pointwise = {title: arrays(file[title]) for title in _POINTWISE}
    fit = Fit(
        model=get_model(file["model"], path, model),
        estimate=root["estimate"],
        errors=root["se"],
        covariance_matrix=root.get("covariance"),
        covariance_positions=root["covariance_positions"],
        pointwise={name: {t: pointwise[t][name] for t in _POINTWISE} for name in pointwise["loss"]},
        **outcome,
    )
    if model is not None and not reproduces(fit, fit.model):
        raise InputError(
            f"'{model.name}' does not give the stored objective at the stored estimates. "
            "Pass the model that was fitted, with the same data, priors and peel.",
            path,
        )
    return fit
