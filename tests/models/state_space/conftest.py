import pytest

import jjm


@pytest.fixture(scope="session")
def example_fit():
    return jjm.fit(jjm.load("simulated/state_space"))
