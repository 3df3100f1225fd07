"""What all model specifications are made of.

A specification is a frozen dataclass of numbers, strings, tuples, arrays and other such dataclasses.
It states a model whole, data included, and `fit.nc` stores it as JSON, so its field names are part of
the stored format.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class _FromJson:
    """Tells pydantic to rebuild an array from nested lists, without importing it until then."""

    dtype: type

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_plain_validator_function(lambda value: np.asarray(value, self.dtype))


Floats = Annotated[NDArray[np.float64], _FromJson(np.float64)]
Ints = Annotated[NDArray[np.int64], _FromJson(np.int64)]
