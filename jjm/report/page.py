"""`write_report`: one self-contained HTML page from the results in a folder."""

from collections.abc import Callable, Sequence
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import pandas as pd

import jjm
from jjm.analysis.patterns import runs_tests
from jjm.io.files.atomic import check_writable, write_files
from jjm.io.files.text import StrPath
from jjm.report import fit_sections, sections
from jjm.report.blocks import Check, Section, cell
from jjm.report.folder import KINDS, SETTING, SURVEY_METHODS, Folder
from jjm.report.review import review
from jjm.report.surveys import survey

if TYPE_CHECKING:
    from jjm.engine.sampling.posterior import Posterior

FILE = "report.html"
_TITLES = {name: kind.title for name, kind in KINDS.items()} | {"posterior": "Posterior"}


class Verdict(NamedTuple):
    """What the top of the page says of one run."""

    run: str
    converged: bool | None  # None without a fit
    text: str
    facts: dict[str, str]
    warnings: list[tuple[str, str]]  # where each is from, and what it says
    checks: Sequence[Check] = ()


class Run:
    """A folder with all of its results read, so that a damaged file is refused before any drawing."""

    def __init__(self, path: StrPath) -> None:
        self.folder = Folder(path)
        self.fit, self.strangers = self.folder.fit, self.folder.strangers()
        names = self.folder.kinds if self.folder.posterior is None else [*self.folder.kinds, "posterior"]
        self.results = {name: self.folder.result(name) for name in sections.RESULTS if name in names}
        self.own = {name: result for name, result in self.results.items() if name not in self.strangers}

    @cached_property
    def runs_tests(self) -> pd.DataFrame:
        return pd.DataFrame() if self.fit is None else runs_tests(self.fit, self.own.get("residuals"))

    @property
    def testable(self) -> bool:
        """With random effects, only one-step-ahead residuals can be tested."""
        return self.fit is not None and ("residuals" in self.own or not self.fit.model.random.any())

    @property
    def posterior(self) -> "Posterior | None":
        """The one that status comes from. That of another model is shown only in its own section."""
        return self.own.get("posterior")

    def verdict(self, name: str) -> Verdict:
        fit, found = self.fit, [("Mixed results", text) for text in self.strangers.values()]
        found += [("Fit", text) for text in fit.warnings] if fit else []
        for kind, result in self.results.items():
            said, texts = {text for _, text in found}, list(result.warnings)
            converged = result.converged if kind == "posterior" else self.folder.record(kind).get("converged")
            if converged is False and not texts:
                texts = ["This did not converge, in whole or in part."]
            found += [(_TITLES[kind], text) for text in texts if text not in said]
        for method, record in self.folder.surveys.items():
            found += [(SURVEY_METHODS[method], text) for text in record["warnings"]]
        if fit is None:
            text = "There is no fit.nc here, so the fit itself is not shown." if self.results else ""
            return Verdict(name, None, text, {}, found)
        facts = {
            "Model": fit.model.name,
            "Objective": cell(fit.objective, "objective"),
            "Largest gradient": f"{fit.max_gradient:.1e}",
            "Estimated parameters": f"{fit.model.free.sum():,}",
        }
        fixed = {
            k: v for change, call in fit.model.changes if change == "fix" for k, v in call["values"].items()
        }
        keys = [name.removeprefix(SETTING) for name in fit.model.inputs if name.startswith(SETTING)]
        settings = [key.replace("=", " = ", 1) for key in keys] + [f"{k} = {v}" for k, v in fixed.items()]
        if settings:
            facts["Set"] = ", ".join(settings)
        if "posterior" in self.results:
            facts["Posterior"] = "converged" if self.results["posterior"].converged else "NOT CONVERGED"
        return Verdict(name, fit.converged, fit.verdict, facts, found, review(fit, self.own, self.runs_tests))


def _names(runs: Sequence[Run]) -> list[str]:
    """The folders' names, with as many of their parents as tell them apart."""
    paths = [run.folder.path.resolve().parts for run in runs]
    for depth in range(1, max(map(len, paths))):
        if len({*(names := ["/".join(parts[-depth:]) for parts in paths])}) == len(runs):
            return names
    return [f"{parts[-1]} ({number})" for number, parts in enumerate(paths, 1)]


def _sections(
    runs: dict[str, Run], checks: Sequence[Check], progress: Callable[[str], None] | None
) -> list[Section]:
    made: list[Section] = []

    def add(title: str, fill: Callable[..., None], *arguments: Any, caveat: str = "") -> None:
        made.append(Section(title, progress, caveat))
        fill(made[-1], *arguments)

    main, *others = runs.values()
    if others and (fits := {name: run.fit for name, run in runs.items() if run.fit}):
        add("Comparison", fit_sections.comparison, fits)
    if main.fit:
        made.append(Section("For review", blocks=list(checks)))
        add("Status", fit_sections.status, main.fit, main.posterior)
        add("The stock", fit_sections.history, main.fit)
        add(
            "Fits to the data",
            fit_sections.fits_to_data,
            main.fit,
            main.runs_tests if main.testable else main.runs_tests[:0],
        )
    for kind, result in main.results.items():
        # Another model's result takes no units or history from this fit.
        caveat = main.strangers.get(kind, "")
        add(_TITLES[kind], sections.RESULTS[kind], result, None if caveat else main.fit, caveat=caveat)
    for method, record in main.folder.surveys.items():
        add(SURVEY_METHODS[method], survey, main.folder, record)
    if main.fit:
        add("Tables by year", fit_sections.yearly_tables, main.fit, main.posterior)
        add("Details", fit_sections.details, main.fit)
    return [section for section in made if section.blocks]


def build(
    folders: Sequence[StrPath], out: StrPath | None, progress: Callable[[str], None] | None
) -> tuple[Path, list[Verdict]]:
    """Write the page, and give its path and what it says first."""
    read = [Run(folder) for folder in folders]
    out = read[0].folder.path if out is None else Path(out)
    check_writable(out)
    runs = dict(zip(_names(read), read, strict=True))
    verdicts = [run.verdict(name) for name, run in runs.items()]
    templates = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = templates.from_string(
        (files("jjm.report") / "page.html.jinja").read_text(encoding="utf-8")
    ).render(
        title=read[0].fit.model.name if read[0].fit else verdicts[0].run,
        verdicts=verdicts,
        sections=_sections(runs, verdicts[0].checks, progress),
        version=jjm.__version__,
    )
    write_files(out, {FILE: page.encode(errors="replace")})
    return out / FILE, verdicts


def write_report(
    folder: StrPath,
    /,
    *others: StrPath,
    out: StrPath | None = None,
    progress: Callable[[str], None] | None = None,
) -> Path:
    """Write `report.html` from whatever results are in `folder`, there or in `out`, and return its path.

    The fits in any other folders are compared with the first. Nothing is refitted or compiled.
    """
    return build([folder, *others], out, progress)[0]
