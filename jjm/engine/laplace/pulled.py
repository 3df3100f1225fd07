"""The objective along the profile of a derived quantity, which may depend on the random effects.

The quantity is pulled towards a trial value, and the random effects move to meet it. What the integral adds
is still that at their own mode, so the profile is least at the estimate and keeps its shape under any
transformation of the quantity. It is the marginal likelihood's where the quantity has only fixed effects,
and in a linear Gaussian model it has the curvature of the reported standard error.
"""

from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from jjm.engine.definition.layout import Mask, Vector
from jjm.engine.definition.model import Model
from jjm.engine.laplace.marginal import FULL, Marginal
from jjm.engine.laplace.mode import Mode
from jjm.engine.laplace.newton import Effort
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.results.intervals import PULL


def marginal_of(model: Model) -> Marginal:
    pulled = any(term.component == PULL for term in model.priors)
    return Pulled(model) if pulled else Marginal(model)


class Pulled(Marginal):
    """The least joint objective with the pull, plus the correction of the model without it."""

    integral = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.free = Marginal(model.replace(priors=tuple(t for t in model.priors if t.component != PULL)))
        self.own_modes: WeakKeyDictionary[Mode, Mode] = WeakKeyDictionary()  # for each pulled mode

    def mode(self, x: Vector, near: Mode | None = None, effort: Effort = FULL) -> Mode | None:
        own = None if near is None else self.own_modes.get(near)
        start = x if own is None else np.where(self.integrated, own.x, x)
        pulled, own = super().mode(x, near, effort), self.free.mode(start, own, effort)
        if pulled is None or own is None:
            return None
        pulled.objective += own.correction
        pulled.gradient = pulled.gradient.copy()
        pulled.gradient[self.fixed] += self.free.correction_gradient(own.x)
        self.own_modes[pulled] = own
        return pulled

    def holding(self, held: Mask) -> Self:
        other = super().holding(held)
        other.free = self.free.holding(held)
        return other

    def hessian(self, mode: Mode, profile: Matrix | None = None) -> Matrix:
        return self.free.hessian(self.own_modes[mode], self.profile_curvature(mode)[0])
