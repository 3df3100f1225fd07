import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from jjm.models.catch_at_age.spec import Steps


def _differences(a, b, path=""):
    if dataclasses.is_dataclass(a):
        if all(isinstance(it, Steps) and not it.years and it.phase <= 0 for it in (a, b)):
            return  # a walk without steps has no use for its phase
        for field in dataclasses.fields(a):
            if field.name != "change_phase" or a.change_ages:
                yield from _differences(
                    getattr(a, field.name), getattr(b, field.name), f"{path}.{field.name}"
                )
    elif isinstance(a, tuple) and isinstance(b, tuple) and len(a) == len(b):
        for position, pair in enumerate(zip(a, b, strict=True)):
            yield from _differences(*pair, f"{path}[{position}]")
    elif not (np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b):
        yield path


@pytest.fixture(scope="session")
def differences():
    """Lists the fields in which two specifications differ at all."""
    return lambda a, b: list(_differences(a, b))


@pytest.fixture
def model(tmp_path):
    """A small model file and its tables, in a folder where a test may change them."""
    shutil.copytree(Path(__file__).parent / "model_files" / "small", tmp_path, dirs_exist_ok=True)
    return tmp_path / "small.toml"


@pytest.fixture
def edit(model):
    """Replaces the first `old` in one of that model's files."""

    def replace(name, old, new):
        path = model.with_name(name)
        text = path.read_text("utf-8")
        assert old in text
        path.write_text(text.replace(old, new, 1), "utf-8")

    return replace
