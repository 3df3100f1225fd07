"""`fit`: the one way from a model to estimates, errors and a verdict, with or without random effects."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jjm.engine.compiling import devices
from jjm.engine.compiling.runtime import in_background
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising import curvature
from jjm.engine.optimising.search import TOLERANCE, Progress, Search
from jjm.engine.optimising.starts import best_of, check_start, jittered
from jjm.engine.optimising.threads import one_blas_thread
from jjm.engine.results import delta, uninformed
from jjm.engine.results.conclusion import conclude
from jjm.engine.results.intervals import on_a_kink
from jjm.engine.results.result import Fit
from jjm.errors import InputError


def fit(
    model: Model,
    *,
    start: Any = None,
    starts: int = 1,
    jitter: float = 0.3,
    seed: int = 0,
    hessian: bool = True,
    tolerance: float = TOLERANCE,
    device: str | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Minimise a model's objective.

    A fit that does not converge is returned all the same, with `converged` false and the reason in `verdict`.

    Args:
        start: Parameters to start from in place of the model's own: a whole pytree, or a dict of some names.
        starts: How many starts to try. The first is the model's own and the rest are jittered.
        jitter: How far they are scattered; see `jittered`.
        hessian: False skips the last Hessian, and with it the standard errors and the check for confounding.
        tolerance: The largest gradient to accept.
        device: "cpu" or "gpu". By default the CPU, which suits a single fit.
        progress: Called with a line of text at each stage.
    """
    if not isinstance(model, Model):
        raise InputError(f"jjm.fit takes a model, not {model!r}: make one with jjm.Model or jjm.load")
    if starts < 1 or not tolerance > 0 or not jitter >= 0:
        raise InputError("starts and tolerance must be positive, and jitter must not be negative")
    model = (model if start is None else model.with_start(start)).snapshot()

    def candidates() -> list[Vector]:
        others = [np.where(model.free, x, model.start) for x in model.starts()] if model.free.any() else []
        return [model.start, *others, *jittered(model, model.start, starts - 1, jitter, seed)]

    minimise = _fit_plain
    if (model.random & model.free).any():
        from jjm.engine import laplace  # SciPy's sparse algebra is slow to load, and other fits do without it

        minimise = laplace.fit_marginal
    with devices.for_one_fit(device), one_blas_thread():
        result = minimise(model, candidates, hessian, tolerance, progress)
        result.warnings += uninformed.unreached(result)
        return finish(result, intervals=hessian)


def finish(result: Fit, *, intervals: bool) -> Fit:
    """Add the model's own warnings and, on a kink, profile intervals in place of standard errors."""
    if intervals and result.status == "kink":
        result.intervals = on_a_kink(result, fit)
    result.warnings += result.model.review(result)
    uninformed.empty_removed(result)
    return result


def _fit_plain(
    model: Model,
    starts: Callable[[], list[Vector]],
    hessian: bool,
    tolerance: float,
    progress: Progress | None,
) -> Fit:
    search = Search(model.problem, tolerance, progress)
    search.progress("compiling")
    # The other programs compile on other cores while the search's own compiles and runs.
    first = in_background(search.evaluate, model.start)
    in_background(curvature.hessian, search.problem, model.start, search.free[:1])
    in_background(delta.compile_ahead, search.problem, model.start, hessian and search.free.size > 0)
    check_start(model, first.result())

    best, ends = best_of(search, starts(), model.phase, hessian)
    search.progress("standard errors" if hessian else "derived quantities")
    return conclude(model, best, hessian=hessian, evaluations=search.evaluations, ends=ends)


def reproduces(fit: Fit, model: Model) -> bool:
    """Whether a model has the fit's objective at its estimates, before random effects are integrated out."""
    integral = fit.components.get("laplace", 0.0) if (model.random & model.free).any() else 0.0
    return bool(np.isclose(model.objective(fit.estimate) + integral, fit.objective, 1e-9, 1e-7, True))


def check_current(fit: Fit) -> None:
    """Refuse to go on from a fit that lacks its function, or whose function now reads other values."""
    now = fit.model.snapshot()
    if now.problem.structure.captured == fit.model.problem.structure.captured:
        return
    derived = delta.describe(now.problem, fit.estimate)[0]
    same = list(derived) == list(fit.derived_values) and all(
        np.shape(derived[name]) == np.shape(value)
        and np.all(np.isclose(derived[name], value) | np.isnan(value))
        for name, value in fit.derived_values.items()
    )
    if not same or not reproduces(fit, now):
        raise InputError(
            f"a variable, a table or a function that '{now.name}' reads has changed since this fit. "
            "Fit it again, or put what changes into `data` as arrays."
        )
    fit.model = now  # so that what is compiled from here on is filed under the code that it comes from
