import os
from pathlib import Path

import jax
import pytest

# Tests spend their time compiling, not running.
os.environ.setdefault("JJM_QUICK_COMPILE", "1")
jax.config.update("jax_numpy_rank_promotion", "raise")

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """The folder of official inputs and results, which is not part of the project."""
    if not REFERENCE.is_dir():
        pytest.skip("needs the reference cases in ../shared/reference")
    return REFERENCE
