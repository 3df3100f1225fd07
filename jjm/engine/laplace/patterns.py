"""Finding the pattern of a model's Hessian, and remembering it for models of the same structure.

A remembered pattern is never taken on trust: every evaluation tests it, and a miss starts a new search.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable

import jax
import numpy as np
from scipy.sparse import csr_array

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.laplace import joint
from jjm.engine.laplace.plan import Sparsity
from jjm.engine.laplace.programs import in_blocks
from jjm.engine.laplace.sparsity import CHUNK, probe_vector, symmetric_pattern
from jjm.engine.optimising.curvature import Matrix

MOST_REMEMBERED = 32

_remembered: OrderedDict[Hashable, Sparsity] = OrderedDict()
_lock = threading.RLock()  # cells of a batch ask side by side, and should share one answer


class Patterns:
    """The patterns of one model. They are over its effects, as `joint` defines them."""

    def __init__(self, model: Model) -> None:
        self.model, self.leaves = model, joint.leaves_with(model.layout, model.random)
        self.effects = np.flatnonzero(joint.effect_mask(model.layout, self.leaves))
        self.integrated = (model.free & model.random)[self.effects]
        shapes = tuple(np.shape(array) for array in model.problem.arrays)
        self.key = (model.problem.structure, self.leaves, shapes)
        self.seen: csr_array | None = None  # in this model, as opposed to another of its structure

    def known(self) -> bool:
        """Whether a model of this structure has been met before."""
        return self.key in _remembered

    def first(self, x: Vector) -> Sparsity:
        """The remembered pattern if it has room for all these random effects, or else the one beside `x`."""
        with _lock:
            known = _remembered.get(self.key)
            if known is not None and (np.asarray(known.plan.colour)[self.integrated] >= 0).all():
                _remembered.move_to_end(self.key)
                return known
            self.seen = self._beside(x)
            return self._remember(self.seen)

    def wider(self, used: Sparsity, x: Vector) -> Sparsity | None:
        """A pattern with the entries at `x` that `used` lacks, or None if it lacks none."""
        with _lock:
            found = self._at(x)
            if (found + used.pattern).nnz == used.pattern.nnz:
                return None
            found += self._beside(x)
            self.seen = found if self.seen is None else self.seen + found
            return self._remember(self.seen)

    def _remember(self, pattern: csr_array) -> Sparsity:
        _remembered[self.key] = sparsity = Sparsity.of(pattern)
        while len(_remembered) > MOST_REMEMBERED:
            _remembered.popitem(last=False)
        return sparsity

    def _products(self, x: Vector, vectors: Matrix) -> Matrix:
        """Over the integrated effects."""
        at, problem = np.flatnonzero(self.integrated), jax.device_put(self.model.problem)
        blocks = in_blocks(vectors, at, self.effects.size, CHUNK)
        each = [joint.products(self.leaves, problem, x, x[self.effects], block) for block in blocks]
        return np.concatenate(each)[: len(vectors), at]

    def _at(self, x: Vector) -> csr_array:
        at, size = np.flatnonzero(self.integrated), self.effects.size
        rows, columns = symmetric_pattern(lambda vectors: self._products(x, vectors), at.size).nonzero()
        return csr_array((np.ones(rows.size, dtype=bool), (at[rows], at[columns])), (size, size))

    def _beside(self, x: Vector) -> csr_array:
        """Look beside a point, as at round numbers entries vanish by chance."""
        model, generator = self.model, np.random.default_rng(2)
        reach = np.minimum(
            0.02 * np.where(x != 0, np.minimum(np.abs(x), 1.0), 1.0), model.upper - model.lower
        )
        move = reach * probe_vector(x.size, generator) / 4
        move = np.where((x + move < model.lower) | (x + move > model.upper), -move, move)
        beside = np.where(model.free, x + move, x)
        product = self._products(beside, probe_vector(self.integrated.sum(), generator)[None])
        return self._at(beside if np.isfinite(product).all() else x)
