import pytest

from tests.fixtures.state_space import sam_files, simulate


@pytest.fixture
def files():
    """The text of each of a simulated stock's files, to edit."""
    return sam_files(simulate())
