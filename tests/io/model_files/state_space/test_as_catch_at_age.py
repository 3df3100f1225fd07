"""One stock's files through the catch-at-age model."""

import numpy as np
import pytest

import jjm
from jjm.errors import InputError, InputWarning
from jjm.io.convert import convert
from jjm.io.load import read_source
from tests.fixtures.state_space import sam_files, simulate, write


@pytest.fixture
def converted(tmp_path):
    folder = write(tmp_path / "cod", sam_files(simulate()))
    with pytest.warns(InputWarning, match="review these: a CV of 0.1 .* leaves out the sharing of q"):
        return convert(folder, tmp_path / "out", kind="catch_at_age")


def test_the_data_are_the_same(converted):
    spec, truth = read_source(converted).spec, simulate()
    assert (spec.kind, spec.last_year, spec.fbar_ages) == ("catch_at_age", 2024, (2, 4))
    assert spec.spawning_month == pytest.approx(1 + 12 * 0.2)
    weighed = np.sum(truth.catch * 1.1 * truth.weight[:-1], axis=1)
    np.testing.assert_allclose(spec.fisheries[0].catch, weighed, rtol=1e-4)
    second, eggs = spec.indices[1], spec.indices[-1]
    assert (second.name, second.age_range, second.unit, second.month) == (
        "Spring age 2",
        (2, 2),
        "numbers",
        2.5,
    )
    np.testing.assert_allclose(second.values, truth.survey[:, 1], rtol=1e-4)
    assert eggs.years.tolist() == list(range(2006, 2025, 2))


def test_a_kind_that_cannot_be_reached_is_refused(tmp_path):
    with pytest.raises(InputError, match="a state_space model cannot be written as 'production'"):
        convert("simulated/state_space", tmp_path, kind="production")


@pytest.mark.slow
def test_it_finds_the_simulated_stock(converted):
    fit = jjm.fit(jjm.load(converted))
    assert fit.converged
    assert np.abs(np.log(fit.derived_values["ssb"][0] / simulate().ssb[:-1])).mean() < 0.15


@pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
def test_the_reference_stocks_keep_every_survey_value(reference, tmp_path):
    for case in (reference / "state_space").glob("*/model.cfg"):
        indices = read_source(convert(case, tmp_path / case.parent.name, kind="catch_at_age")).spec.indices
        given = np.concatenate([survey.values.T.ravel() for survey in read_source(case).spec.surveys])
        np.testing.assert_allclose(np.concatenate([each.values for each in indices]), given[given > 0])
