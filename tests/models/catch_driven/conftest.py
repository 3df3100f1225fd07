from dataclasses import replace

import jax
import numpy as np
import pytest

import jjm
from jjm.engine.results.delta import describe


@pytest.fixture(scope="session")
def evaluate():
    """Derived quantities and details at a point, without compiling a search."""

    def at(model, parameters=None):
        derived, details, pointwise = jax.device_get(describe(model.problem, model.vector(parameters)))
        return {**derived, **details, **{f"{key}_fit": value for key, value in pointwise.items()}}

    return at


@pytest.fixture(scope="session")
def on_device():
    """A projector whose data can be indexed by traced values, as they can inside `jjm.project`."""

    def put(leaf):
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

    return lambda projector: replace(projector, data=jax.tree.map(put, projector.data))


@pytest.fixture
def written(tmp_path):
    """Load a model file's text, with tables given as text by their names."""

    def load(text, **tables):
        for name, table in tables.items():
            (tmp_path / f"{name}.csv").write_text(table, encoding="utf-8")
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return jjm.load(tmp_path / "model.toml")

    return load
