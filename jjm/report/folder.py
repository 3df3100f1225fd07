"""The results in a folder, read back in the form in which the analyses return them."""

import json
from functools import cached_property
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jjm.errors import InputError
from jjm.io.files.atomic import FORMULA
from jjm.io.files.text import StrPath, read_text
from jjm.io.model_files.source import COMMAND_LINE

if TYPE_CHECKING:
    from jjm.engine import Fit
    from jjm.engine.sampling.posterior import Posterior

NEWEST_FORMAT = 1
SAME_OBJECTIVE = 1e-3
SETTING = f"{COMMAND_LINE} "  # begins an input that is an overridden key, and no file
_TEXT = (
    "run",
    "scenario",
    "stock",
    "fleet",
    "source",
    "kind",
    "label",
    "quantity",
    "name",
    "parameter",
    "data",
)


class Kind(NamedTuple):
    """A kind of result. Beside its tables lies NAME.json, with its warnings and the fit that it is of."""

    title: str
    columns: str  # those that the first table must have
    tables: dict[str, str]  # attribute: file. The first is the result's own


_SERIES = "quantity stock year estimate"
KINDS = {
    "projection": Kind(
        "Projections",
        f"scenario method {_SERIES} lower upper",
        {
            "series": "projections.csv",
            "risk": "risk.csv",
            "performance": "performance.csv",
            "kobe": "kobe.csv",
            "kobe_matrix": "kobe_matrix.csv",
        },
    ),
    "residuals": Kind(
        "One-step-ahead residuals", "data kind source year bin residual", {"": "residuals.csv"}
    ),
    "closed_loop": Kind(
        "Catch rules in a closed loop",
        "scenario stock mean_catch refits failed_refits",
        {"": "closed_loop.csv", "series": "closed_loop_series.csv"},
    ),
    "profile": Kind(
        "Profile", "objective converged delta", {"": "profile.csv", "intervals": "profile_intervals.csv"}
    ),
    "intervals": Kind("Profile intervals", "name lower upper", {"": "intervals.csv"}),
    "retro": Kind(
        "Retrospective", f"peel last_year {_SERIES} converged", {"": "retro.csv", "rho": "mohn.csv"}
    ),
    "hindcast": Kind(
        "Hindcast",
        "peel kind source year observed predicted scored converged",
        {"": "hindcast.csv", "mase": "mase.csv"},
    ),
    "jitter": Kind("Jitter", "minimum objective delta", {"": "jitter.csv", "starts": "jitter_starts.csv"}),
    "francis": Kind("Francis weights", "iteration source weight", {"": "francis.csv"}),
    "self_test": Kind("Self-test", "quantity label year relative_bias coverage", {"": "self_test.csv"}),
    "sensitivity": Kind(
        "Sensitivity runs",
        "run objective converged",
        {"": "sensitivity.csv", "series": "sensitivity_series.csv"},
    ),
    "bayesian_sensitivity": Kind(
        "Bayesian sensitivity runs",
        "run method converged quantity label year q5 q50 q95 risk probability",
        {"table": "bayesian_sensitivity.csv", "prior_posterior": "prior_posterior.csv"},
    ),
}
SURVEY_METHODS = {
    "cpue": "Standardised CPUE",
    "crowding": "Crowding",
    "proportions": "Species proportions",
    "split": "Catches by species",
    "catch-rates": "Pot catch rates",
    "lengths": "Length frequencies",
    "ages": "Age frequencies",
    "mortality": "Total mortality",
    "compare-keys": "Comparison of age-length keys",
    "variance-explained": "Variance explained",
    "rank-test": "Ranks of sites",
}
_OTHER_COLUMNS = {
    "closed_loop_series.csv": f"scenario {_SERIES} lower upper",
    "risk.csv": "scenario method stock bmsy",
    "performance.csv": "scenario stock mean_catch",
    "profile_intervals.csv": "name lower upper lower_status upper_status",
    "kobe.csv": "scenario method stock year",
    "kobe_matrix.csv": "method stock scenario",
    "mohn.csv": "quantity stock rho",
    "mase.csv": "kind source mase",
    "jitter_starts.csv": "start objective converged",
    "sensitivity_series.csv": f"run {_SERIES} se converged",
    "prior_posterior.csv": "parameter",
}


class Stored(pd.DataFrame):
    """A result's first table, with its other tables and the entries of its JSON file as attributes."""

    _metadata = ["_more"]  # noqa: RUF012

    def __getattr__(self, name: str) -> Any:
        more = self.__dict__.get("_more", {})
        return more[name] if name in more else super().__getattr__(name)


def _unguarded(text: Any) -> Any:
    """Without the apostrophe that keeps a spreadsheet from reading a name as a formula."""
    return text[1:] if isinstance(text, str) and text.startswith("'") and FORMULA.match(text) else text


def _read_table(path: Path, columns: str) -> pd.DataFrame:
    """Names stay text: a stock may be called NA, and a run 1.10."""
    text = read_text(path)
    try:
        table = pd.read_csv(
            StringIO(text), converters=dict.fromkeys(_TEXT, _unguarded), keep_default_na=False, na_values=[""]
        )
    except ValueError as error:
        raise InputError(f"this is not a table as jjm writes it ({str(error).strip()}).", path) from None
    if missing := [name for name in columns.split() if name not in table]:
        raise InputError(f"this is not a table as jjm writes it: it has no column '{missing[0]}'.", path)
    for name in {*columns.split()} - {*_TEXT, "method", "risk", "lower_status", "upper_status"}:
        wanted = "b" if name in ("converged", "scored") else "iuf"
        if len(table) and table[name].dtype.kind not in wanted:
            cause = f"its values must all be {'True or False' if wanted == 'b' else 'numbers'}."
            raise InputError(cause, path, f"column '{name}'")
    return table.rename(columns=_unguarded)


def _read_record(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    text = read_text(path)
    try:
        record = dict(json.loads(text))
        record |= {
            "warnings": [*map(str, record.get("warnings", ()))],
            "inputs": {**record.get("inputs", {})},
        }
        newer = record.get("format_version", 1) > NEWEST_FORMAT
    except (ValueError, TypeError) as error:
        raise InputError(f"this is not a record as jjm writes it ({error}).", path) from None
    if newer:
        raise InputError("a later version of jjm wrote this. Upgrade jjm.", path)
    return record


def _survey_records(folder: Path) -> dict[str, dict[str, Any]]:
    """The records that `jjm survey` commands have left, by command."""
    paths = {name: folder / f"{name}.json" for name in SURVEY_METHODS}
    return {name: _read_record(path) for name, path in paths.items() if path.is_file()}


class Folder:
    """What `jjm` commands have written into one folder. Each part is read when it is first asked for."""

    def __init__(self, path: StrPath) -> None:
        given = Path(path)
        self.path = given.parent if given.is_file() and given.name in ("fit.nc", "posterior.nc") else given
        if not self.path.is_dir():
            cause = (
                "this is a file, not a folder of results." if given.exists() else "there is no such folder."
            )
            raise InputError(cause, path)
        self.kinds = [name for name, kind in KINDS.items() if self._has(next(iter(kind.tables.values())))]
        self.surveys = _survey_records(self.path)
        if not (self.kinds or self.surveys or self._has("fit.nc") or self._has("posterior.nc")):
            raise InputError("this folder holds no results. Make some with: jjm fit MODEL --out DIR.", path)

    def _has(self, name: str) -> bool:
        return (self.path / name).is_file()

    @cached_property
    def posterior(self) -> "Posterior | None":
        from jjm.io.stored.posterior import open_posterior

        return open_posterior(self.path) if self._has("posterior.nc") else None

    @cached_property
    def fit(self) -> "Fit | None":
        """That of `fit.nc`, or else the one that the posterior started from."""
        from jjm.io.stored.fit import open_fit

        if self._has("fit.nc"):
            return open_fit(self.path)
        return None if self.posterior is None else self.posterior.fit

    def record(self, name: str) -> dict[str, Any]:
        return _read_record(self.path / f"{name}.json")

    def table(self, name: str) -> pd.DataFrame:
        return _read_table(self.path / name, "")

    def result(self, name: str) -> Any:
        """The fit, the posterior or one of `KINDS`."""
        if name not in KINDS:
            if (found := getattr(self, name)) is None:
                raise InputError(f"this folder has no {name}.nc.", self.path)
            return found
        (own, file), *others = KINDS[name].tables.items()
        table, record = _read_table(self.path / file, KINDS[name].columns), self.record(name)
        more = {
            key: _read_table(self.path / other, _OTHER_COLUMNS[other])
            for key, other in others
            if self._has(other)
        }
        more |= {key: record[key] for key in ("grid", "components", "sources", "quantities") if key in record}
        more |= {"warnings": record.get("warnings", []), "settings": record}
        if own:
            return SimpleNamespace(**{own: table}, **more, converged=record.get("converged"))
        stored = Stored(table)
        stored._more = more
        return stored

    def strangers(self) -> dict[str, str]:
        """The results that are not of the folder's fit, or of its first result, each with the difference."""
        origins = {name: self.record(name) for name in self.kinds}
        for name, fit in (("posterior", getattr(self.posterior, "fit", None)), ("fit", self.fit)):
            if fit is not None:
                origins = {name: origin_of(fit)} | origins
        known = [(name, origin) for name, origin in origins.items() if "model" in origin]
        differences = {name: _difference(origin, known[0][1]) for name, origin in known[1:]}
        return {
            name: f"{self._file(name)} does not belong with {self._file(known[0][0])}: {difference}."
            for name, difference in differences.items()
            if difference
        }

    def _file(self, name: str) -> str:
        if name in KINDS:
            return next(iter(KINDS[name].tables.values()))
        return "fit.nc" if name == "fit" and self._has("fit.nc") else "posterior.nc"


def origin_of(fit: "Fit") -> dict[str, Any]:
    """What a result's record says of the fit that it started from."""
    return {"model": fit.model.name, "base_objective": fit.objective, "inputs": dict(fit.model.inputs)}


def _difference(own: dict[str, Any], base: dict[str, Any]) -> str:
    if own["model"] != base["model"]:
        return f"it is of the model '{own['model']}', not '{base['model']}'"
    if own.get("inputs") and base.get("inputs"):
        sums = set(base["inputs"].values())  # by content, as the files may have moved
        files = {name: checksum for name, checksum in own["inputs"].items() if not name.startswith(SETTING)}
        if changed := [name for name, checksum in files.items() if checksum not in sums]:
            return f"it was made from another version of {', '.join(changed)}"
    ours, theirs = own.get("base_objective"), base.get("base_objective")
    if isinstance(ours, float) and isinstance(theirs, float) and abs(ours - theirs) > SAME_OBJECTIVE:
        return f"it starts from a fit with other settings or priors (objective {ours:.3f}, not {theirs:.3f})"
    return ""
