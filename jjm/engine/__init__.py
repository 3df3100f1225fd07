"""The general engine: models, fits, errors, batches and sampling. It knows nothing of fish.

Importing it switches JAX to float64 and turns on JAX's persistent compile cache.
"""

from jjm.engine.compiling import devices
from jjm.engine.compiling import runtime as runtime
from jjm.engine.definition import priors
from jjm.engine.definition.model import Model
from jjm.engine.definition.observations import Distribution, Labels, Observed
from jjm.engine.fitting import fit
from jjm.engine.results.result import Fit

devices.share_gpu_memory()

__all__ = ["Distribution", "Fit", "Labels", "Model", "Observed", "fit", "priors"]
