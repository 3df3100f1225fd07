"""Whether the cells in a checkpoint belong to the models at hand."""

import hashlib
import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jjm.engine.batches.refit import Block, Refit, accepted
from jjm.engine.definition.model import Model
from jjm.engine.optimising.lbfgs import Point
from jjm.engine.optimising.search import Search

LEVEL = 1e-3  # a gradient at which a saved minimum still is one


def fingerprint(models: Sequence[Model]) -> dict[str, Any]:
    """What identifies some models: a digest of their data, settings and code, and their objectives.

    The objective at the start stands for what a function reads from outside its arguments, and for changes
    too small for the digest.
    """
    digest, objectives = hashlib.sha256(), []
    for model in models:
        problem = model.problem
        for array in (*problem.arrays, model.free, model.random, model.lower, model.upper, model.start):
            # Single precision hides the last bits, in which another machine's logarithms may differ.
            with np.errstate(over="ignore"):
                digest.update(repr(np.shape(array)).encode() + np.asarray(array).astype("<f4").tobytes())
        plain = [s for s in problem.structure.settings if isinstance(s, str | int)]
        digest.update(repr((model.elements.names, plain)).encode())
        # A built-in model's code is left out, so that a later release can resume the batch.
        for function in (model.function, model.derived) if model.spec is None else ():
            with suppress(OSError, TypeError):
                digest.update(inspect.getsource(function).encode())  # type: ignore[arg-type]
        objectives.append(float(Search(problem).evaluate(model.start).objective))
    return {"digest": digest.hexdigest(), "objectives": objectives}


def same_start(saved: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Whether two fingerprints have the same objectives."""
    ours, theirs = now["objectives"], saved["objectives"]
    return len(ours) == len(theirs) and np.allclose(theirs, ours, 1e-10, 1e-12, equal_nan=True)


def brought_up_to_date(blocks: Sequence[Block], cells: Sequence[Model]) -> tuple[list[Block], bool]:
    """Of the cells that another release saved, those that are still minima with the objectives they had.

    Their derived values are worked out afresh, since a release may add or correct some. A cell whose
    errors would then be out of date is fitted again. Also says whether any cell was still a minimum.
    """
    kept, recognised = [], False
    for block in blocks:
        for number, saved in block.refits(cells):
            cell = cells[number]
            point = _still_a_minimum(cell, saved)
            if point is None:
                continue
            recognised, now = True, accepted(cell, point)
            if saved.errors is None or _same_values(saved.derived, now.derived):
                kept.append(Block.of(number, replace(saved, derived=now.derived)))
    return kept, recognised


def _same_values(old: Mapping[str, np.ndarray], new: Mapping[str, np.ndarray]) -> bool:
    return old.keys() == new.keys() and all(
        np.size(old[name]) == np.size(value)
        and np.allclose(np.ravel(old[name]), np.ravel(value), equal_nan=True)
        for name, value in new.items()
    )


def _still_a_minimum(cell: Model, saved: Refit) -> Point | None:
    x = saved.estimate
    if not saved.converged or x.shape != cell.start.shape:
        return None
    if not np.allclose(x[~cell.free], cell.start[~cell.free], 1e-12, 0):
        return None
    point, integrated = Search(cell.problem).evaluate(x), cell.random & cell.free
    integral = saved.components.get("laplace", 0.0) if integrated.any() else 0.0
    judged = integrated if integrated.any() else cell.free  # the joint gradient is level in these alone
    gradient = np.abs(cell.problem.box.project(point.x, point.gradient)[judged]).max(initial=0.0)
    level = saved.status == "kink" or gradient < max(LEVEL, 2 * saved.max_gradient)
    return point if level and np.isclose(point.objective + integral, saved.objective, 1e-9, 1e-7) else None
