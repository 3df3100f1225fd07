import ast
from pathlib import Path

import pytest

import jjm
from tests.released.interface import interface

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(release):
    assert sorted(set(release.read_text("utf-8").splitlines()) - interface()) == []


def test_type_checkers_see_the_public_names():
    package = Path(jjm.__file__).parent
    imports = [
        node for node in ast.parse((package / "__init__.pyi").read_text()).body if hasattr(node, "names")
    ]
    assert {each.asname: node.module for node in imports for each in node.names} == jjm._HOMES
    assert (package / "py.typed").exists()
