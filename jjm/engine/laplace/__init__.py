"""Random effects, integrated out by the Laplace approximation (Kristensen et al. 2016).

The host finds the pattern of their Hessian and makes a `Plan` of it. Given that, the marginal objective and
its gradient are one compiled program, in `objective`.
"""

from jjm.engine.laplace.epsilon import bias
from jjm.engine.laplace.errors import bound_warnings, covering
from jjm.engine.laplace.fitting import fit_marginal
from jjm.engine.laplace.marginal import Marginal, stand_in
from jjm.engine.laplace.mode import Mode
from jjm.engine.laplace.objective import StandIn

__all__ = ["Marginal", "Mode", "StandIn", "bias", "bound_warnings", "covering", "fit_marginal", "stand_in"]
