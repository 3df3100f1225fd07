"""Random effects, integrated out by the Laplace approximation (Kristensen et al. 2016).

JAX supplies products with the Hessian and their gradients. The sparse algebra and both searches run on the
host, so that what is compiled does not depend on the Hessian's pattern.
"""

from jjm.engine.laplace.errors import covering
from jjm.engine.laplace.fitting import fit_marginal

__all__ = ["covering", "fit_marginal"]
