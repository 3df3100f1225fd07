"""Whether the cells in a checkpoint belong to the models at hand."""

import hashlib
import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jjm.engine.batches.refit import Block
from jjm.engine.definition.model import Model
from jjm.engine.optimising.search import Search

CHECKED_CELLS = 20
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


def same_models(
    saved: Mapping[str, Any], now: Mapping[str, Any], cells: Sequence[Model], evidence: Sequence[Block]
) -> bool:
    """Compare two fingerprints.

    Another release may lay out the same model in other arrays, which changes the digest. Cells that it
    saved are then the `evidence`: they must still be minima, with the objectives that they had.
    """
    if len(saved["objectives"]) != len(now["objectives"]):
        return False
    if not np.allclose(saved["objectives"], now["objectives"], 1e-10, 1e-12, equal_nan=True):
        return False
    if saved["digest"] == now["digest"]:
        return True
    usable = [block for block in evidence if block.converged[0]]
    spaced = usable[:: max(len(usable) // CHECKED_CELLS, 1)]
    return bool(spaced) and all(_still_holds(cells[block.numbers[0]], block) for block in spaced)


def _still_holds(cell: Model, block: Block) -> bool:
    x, arrays = block.column("estimate")[0], block.values.arrays()
    if x.shape != cell.start.shape or not np.allclose(x[~cell.free], cell.start[~cell.free], 1e-12, 0):
        return False
    point = Search(cell.problem).evaluate(x)
    integral = arrays["components", "laplace"][0] if (cell.random & cell.free).any() else 0.0
    judged = cell.random if cell.random.any() else cell.free  # the joint gradient is level in these alone
    gradient = np.abs(cell.problem.box.project(point.x, point.gradient)[judged]).max(initial=0.0)
    level = block.statuses[0] == "kink" or gradient < max(LEVEL, 2 * block.column("max_gradient")[0])
    return bool(level and np.isclose(point.objective + integral, block.column("objective")[0], 1e-9, 1e-7))
