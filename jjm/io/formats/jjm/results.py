"""A catch-at-age fit as the official program's result files."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jjm.engine import Fit, Model
from jjm.errors import InputError, InputWarning
from jjm.io.files.atomic import safe_name, write_files
from jjm.io.files.text import StrPath
from jjm.io.formats.jjm.par import bar_bytes, par_text
from jjm.io.formats.jjm.parameters import par_blocks
from jjm.io.formats.jjm.quantities import DEFAULT_CATCH, Quantities
from jjm.io.formats.jjm.report import MISSING, number_text, report_text, stock_blocks
from jjm.io.formats.jjm.write import token
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.options import beyond_jjm

_CORRELATION_STEPS = 10_000  # four decimals
_MOST_CORRELATED = 10_000  # rows of a `.cor` file, which then takes 400 MB


def check_reportable(model: Model) -> None:
    """Refuse a model that has no official result files. Call it before a long fit."""
    if not isinstance(model, CatchAtAge):
        raise InputError(f"JJM's result files are for catch-at-age models, and '{model.name}' is not one.")
    lost = beyond_jjm(model.spec)
    if lost:
        raise InputError(
            f"JJM's result files cannot hold {', '.join(lost)}, which '{model.name}' has. "
            "Use the files of 'jjm fit' and 'jjm project'."
        )
    if model.last_year != model.fitted_spec.last_year:
        raise InputError(
            "JJM's result files cannot hold this peel. Set the peel in the control or model file."
        )


def _scientific(value: float) -> str:
    return f"{value:.4e}" if np.isfinite(value) else MISSING


def _std_lines(found: Quantities) -> list[str]:
    names, values, errors = found.table()
    rows = enumerate(zip(names, values.tolist(), errors.tolist(), strict=True), 1)
    lines = [
        f"{n:6d}   {name:<19} {_scientific(value):>11} {_scientific(se)}" for n, (name, value, se) in rows
    ]
    return [" index   name                 value      std.dev", *lines]


def _cor_bytes(found: Quantities, lines: list[str]) -> bytes:
    """The `.std` file with the lower triangle of the correlations beside it."""
    steps = range(-_CORRELATION_STEPS, _CORRELATION_STEPS + 1)
    cells = np.array([f" {step / _CORRELATION_STEPS:7.4f}" for step in steps], dtype="S8")
    rounded = (
        np.rint(np.clip(found.correlation(), -1, 1) * _CORRELATION_STEPS).astype(np.int32)
        + _CORRELATION_STEPS
    )
    heading = f" The logarithm of the determinant of the hessian = {found.log_determinant:.6g}\n"
    heading += lines[0] + "".join(f"{number:8d}" for number in range(1, len(lines)))
    rows = (line.encode() + cells[rounded[n, : n + 1]].tobytes() for n, line in enumerate(lines[1:]))
    return b"\n".join([heading.encode(), *rows, b""])


def _yield_text(fit: Fit, found: Quantities) -> str:
    """jjmR splits these lines at single spaces, so even the double ones are the official program's."""
    model, more = found.model, found.more
    data_file = next((name for name in model.inputs if name.lower().endswith(".dat")), "")
    lines = [
        "Profile of stock, yield, and recruitment over F",
        f"{token(model.name)} {data_file}".strip(),
        "",
        "",
    ]
    lines.append("Stock_ID F  Stock  Yld  Recruit SPR")
    for s, (stock, first) in enumerate(zip(model.fitted_spec.stocks, model.setup.regimes.first, strict=True)):
        for g in range(first, first + len(stock.regimes)):
            b0, r0 = fit.derived_values["b0"][g], np.exp(fit.parameters["log_r0"][g])
            lines.append(f"0 {number_text(b0)} 0 {number_text(r0)} 1.00")
        for f, *rest in more["yield_curve"][s].tolist():
            lines.append(f"{s + 1} {number_text(f)}  {' '.join(map(number_text, rest))}")
        lines.append("")
    return "\n".join(lines) + "\n"


def _contents(fit: Fit, catch: float, *, whole_run: bool) -> dict[str, str | bytes]:
    """The files, by their endings; a stock's report is under its number. A run has more than jjmR keeps."""
    check_reportable(fit.model)
    with np.errstate(all="ignore"):  # what is undefined is written as NA
        found = Quantities(fit, catch)
        blocks = par_blocks(found.model, fit.estimate)
        files: dict[str, str | bytes] = {
            "par": par_text(blocks, found.parameter_count, fit.objective, fit.max_gradient),
            "yld": _yield_text(fit, found),
        }
        if fit.covariance_matrix is not None:
            lines = _std_lines(found)
            files["std"] = "\n".join(lines) + "\n"
            if whole_run and len(lines) <= _MOST_CORRELATED:
                files["cor"] = _cor_bytes(found, lines)
        for s in range(len(found.model.fitted_spec.stocks)):
            files[str(s + 1)] = report_text(stock_blocks(fit, found, s))
    notes = found.shortfalls()
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    if whole_run:
        files["bar"] = bar_bytes(blocks)
        files["rep"] = "\n".join([str(fit), *(f"Warning: {note}" for note in notes), ""])
    return files


def _replace_results(folder: StrPath, files: dict[str, str | bytes], family: Iterable[str]) -> list[str]:
    """Write the files, and remove an earlier run's that match `family`: jjmR would mix them with these."""
    write_files(folder, files)
    pattern = re.compile("|".join(family))
    for path in Path(folder).iterdir():
        if path.name not in files and pattern.fullmatch(path.name) and path.is_file():
            try:
                path.unlink()
            except OSError as error:
                raise InputError(
                    f"this file of an earlier run cannot be removed: {error.strerror}.", path
                ) from None
    return list(files)


def write_jjm_results(
    fit: Fit, folder: StrPath, *, name: str | None = None, catch: float = DEFAULT_CATCH
) -> list[str]:
    """Write NAME.par, NAME.std, NAME.yld and NAME_k_R.rep, as jjmR reads them; return their names.

    NAME is by default the model's, and `catch` is the fixed catch of the fifth projection scenario. A fit
    without standard errors has no `.std`.
    """
    stem = safe_name(name or fit.model.name)
    files = {
        f"{stem}_{key}_R.rep" if key.isdecimal() else f"{stem}.{key}": content
        for key, content in _contents(fit, catch, whole_run=False).items()
    }
    return _replace_results(
        folder, files, (re.escape(stem) + ending for ending in (r"\.std", r"_\d+_R\.rep"))
    )


def write_run(fit: Fit, folder: StrPath, *, stem: str = "jjm", catch: float = DEFAULT_CATCH) -> list[str]:
    """Write the files under the names that the official program gives them; `stem` is its own name."""
    files = {
        f"For_R_{key}.rep" if key.isdecimal() else "Fprof.yld" if key == "yld" else f"{stem}.{key}": content
        for key, content in _contents(fit, catch, whole_run=True).items()
    }
    return _replace_results(folder, files, (re.escape(stem) + r"\.(std|cor)", r"For_R_\d+\.rep"))
