"""One evaluation of the marginal objective as the host sees it, with solves by its Hessian."""

from collections import OrderedDict
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.laplace.banded import Banded, Factor
from jjm.engine.laplace.objective import COMPONENT, Evaluation
from jjm.engine.laplace.plan import Sparsity
from jjm.engine.optimising.curvature import Matrix


class Mode:
    """The most probable random effects given the fixed ones, and the marginal objective there.

    Vectors over the random effects are in the order of `random`, which are their positions.
    """

    def __init__(
        self, found: Evaluation, sparsity: Sparsity, effects: Indices, integrated: Mask, source: object
    ) -> None:
        self.lends, self.source = found.lends, source  # only the program that it came from can borrow
        self._found, self._sparsity, self._effects = found, sparsity, effects
        self._kept = integrated[effects[sparsity.members]]
        self.x, self.gradient = np.asarray(found.x), np.asarray(found.gradient)
        self.objective = float(np.asarray(found.objective))

    @property
    def components(self) -> dict[str, float]:
        return OrderedDict((name, float(np.asarray(each))) for name, each in self._found.components.items())

    @property
    def correction(self) -> float:
        """What the integral adds to the joint objective."""
        return float(np.asarray(self._found.components[COMPONENT]))

    @property
    def slope(self) -> Vector:
        """The gradient [elements] of ½ ln |H|, with the random effects standing still."""
        return np.asarray(self._found.slope)

    @cached_property
    def random(self) -> Indices:
        return self._effects[self._sparsity.members[self._kept]]

    @cached_property
    def held(self) -> Mask:
        """The random effects that a bound stops."""
        return ~np.asarray(self.lends.moving)[self._sparsity.members[self._kept]]

    @cached_property
    def _entries(self) -> tuple[Indices, Indices, Vector]:
        sparsity, place = self._sparsity, np.cumsum(self._kept) - 1
        used = self._kept[sparsity.rows] & self._kept[sparsity.columns]
        values = np.asarray(self._found.products).take(sparsity.source[used])
        return place[sparsity.rows[used]], place[sparsity.columns[used]], values

    @cached_property
    def hessian(self) -> csr_array:
        rows, columns, values = self._entries
        return csr_array((values, (rows, columns)), (self.random.size,) * 2)

    def entries(self, held: Mask) -> tuple[Indices, Indices, Vector]:
        """The Hessian's rows, columns and values, with the identity in place of what is held."""
        rows, columns, values = self._entries
        return rows, columns, np.where(held[rows] | held[columns], rows == columns, values)

    def _factor(self, held: Mask) -> Factor:
        length = int(self._kept[: self._sparsity.length].sum())
        rows, columns, values = self.entries(held)
        for shift in (0.0, 1e-13, 1e-10, 1e-7):  # the compiled factor exists, so only rounding can fail here
            shifted = np.where(rows == columns, values * (1 + shift), values)
            factor = Banded.of(rows, columns, shifted, self.random.size, length).factor()
            if factor is not None:
                return factor
        raise np.linalg.LinAlgError("the Hessian of the random effects is not positive definite")

    @cached_property
    def _moving(self) -> Factor:
        return self._factor(self.held)

    def solve(self, right: Matrix) -> Matrix:
        """How far the mode moves back when its gradient changes by a vector, or by each of some columns."""
        return self._moving.solve((right.T * ~self.held).T)

    @cached_property
    def variances(self) -> Vector:
        """Given the fixed effects. NaN for an effect on a bound."""
        return np.where(self.held, np.nan, self._moving.inverse().diagonal)

    def unbounded_variances(self) -> Vector:
        """As the integral has them, which ignores bounds."""
        return (
            self._factor(np.zeros_like(self.held)).inverse().diagonal if self.held.any() else self.variances
        )
