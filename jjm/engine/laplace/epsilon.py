"""The mean of a derived quantity φ over the random effects, by Thorson and Kristensen's (2016) ε-method.

That is the slope of the marginal objective when ε φ is added to the joint one. Worked out, it is
φ + ½ tr(H⁻¹ ∇²φ) − ∇φᵀ H⁻¹ ∇(½ ln |H|) at the mode: a term for the curvature of φ, and one for skewness.
"""

import numpy as np

from jjm.engine.definition.layout import Vector
from jjm.engine.laplace import programs
from jjm.engine.laplace.errors import along
from jjm.engine.laplace.marginal import Marginal
from jjm.engine.laplace.sparsity import CHUNK, unit_vectors
from jjm.engine.optimising.threads import one_blas_thread
from jjm.engine.results.result import Fit
from jjm.errors import InputError


@one_blas_thread()
def bias(fit: Fit) -> Vector:
    """What to add to each derived value, laid end to end. The fixed effects stay at their estimates."""
    marginal = Marginal(fit.model)
    mode = marginal.mode(fit.estimate)
    if mode is None:
        raise InputError(f"the random effects of '{fit.model.name}' have no mode at this fit's estimates")
    problem, x, random = marginal.problem, mode.x, mode.random
    total = along(problem, x, -mode.solve(mode.slope[random])[None], random)[0]
    for _, units in unit_vectors(np.arange(random.size), random.size):
        pair = (programs.in_blocks(each, random, x.size, CHUNK)[0] for each in (units, mode.solve(units.T).T))
        total += np.asarray(programs.derived_curvature(problem, x, *pair)) / 2
    return total
