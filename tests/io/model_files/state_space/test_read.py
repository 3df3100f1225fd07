"""The TOML form of the state-space model."""

import numpy as np
import pytest

import jjm
from jjm.errors import InputError
from jjm.io.load import read_source
from jjm.io.model_files.copying import copy_example
from jjm.models.state_space.spec import Group
from tests.fixtures.state_space import example_files
from tests.paths import ROOT

EXAMPLE = "simulated/state_space"


def variant(folder, text):
    path = folder / "variant.toml"
    path.write_text(f'extends = "{EXAMPLE}"\n{text}\n')
    return path


def test_the_example_is_what_its_simulation_writes():
    for path, text in example_files().items():
        assert (ROOT / path).read_text("utf-8") == text, path


def test_groups_in_each_of_their_forms(tmp_path):
    text = '[surveys.Spring]\nq = "each"\nsd = { young = 1, old = [2, "3:4"] }\ncorrelation = "ar1"\n'
    model = jjm.load(variant(tmp_path, text + '[surveys.Eggs]\nsd = { old = "all" }\nq = []'))
    assert model.coords["q_group"] == ["Spring,1", "Spring,2", "Spring,3", "Spring,4"]
    assert model.coords["sd_group"] == ["Catch,1-5", "young", "old"]
    assert model.spec.surveys[0].distance == (Group((1, 2, 3)),)


def test_parameters_are_fixed_and_started_by_name(tmp_path):
    model = jjm.load(variant(tmp_path, '[fixed]\nsigma_r = 0.4\n"q[Eggs]" = 0.001\n[start]\nM = 0.3'))
    at = [model.elements.names.index(name) for name in ("log_sigma_r", "log_q[Eggs]", "M")]
    np.testing.assert_allclose(model.start[at], [np.log(0.4), np.log(0.001), 0.3])
    assert model.free[at].tolist() == [False, False, True]
    with pytest.raises(InputError, match=r"variant.toml: fixed.sigma: there is no parameter 'sigma'"):
        jjm.load(variant(tmp_path, "[fixed]\nsigma = 0.4"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[numbers]\nsd = [1, "3:5"]', "line 3, numbers.sd: age 2 needs a parameter"),
        ('[numbers]\nsd = ["1:2", "2:5"]', "line 3, numbers.sd: age 2 is in two groups"),
        ('[numbers]\nsd = "1:5"', 'line 3, numbers.sd: must be "each", "all" or a list'),
        ('[surveys.Spring]\nq = ["1:5"]', "line 3, surveys.Spring.q: age 5 is not among those here"),
        ('[surveys.Spring]\ndistance = "all"', 'line 3, surveys.Spring.distance: only the correlation "ar1"'),
        ("[surveys.Eggs]\ntiming = 0.5", "line 3, surveys.Eggs.timing: an index of SSB is taken at spawning"),
        ("[biology]\nmaturity = [0, 1]", "line 3, biology.maturity: ages 1-5 need 5 values, not 2"),
        ("[biology]\nmaturity = 50", "line 3, biology.maturity: the share mature must be from 0 to 1"),
        ("[recruitment]\nbreaks = [2000]", "line 3, recruitment.breaks: only mean recruitment has breaks"),
        ('[recruitment]\ncurve = "mean"\nbreaks = [2025]', "line 4, recruitment.breaks: breaks must rise"),
        ("[catch]\nscales = [{ years = 1990 }]", "line 3, catch.scales: there is no catch of age 1 in 1990"),
        ("fbar_ages = [2, 4]", "line 2, fbar_ages: these must be one range"),
    ],
)
def test_a_fault_names_its_line_and_key(tmp_path, text, message):
    with pytest.raises(InputError, match=f"variant.toml: {message}"):
        read_source(variant(tmp_path, text))


def test_a_gap_in_the_biology_or_the_catch_is_not_taken_for_zero(tmp_path):
    path = copy_example(EXAMPLE, tmp_path)
    for name, message in (("stock_weight", "the stock weight is missing for age 1"), ("catch", "no row for")):
        (table,) = tmp_path.rglob(f"{name}.csv")
        lines = table.read_text().splitlines(keepends=True)
        table.write_text("".join(lines[:3] + lines[4:]))
        with pytest.raises(InputError, match=f"{name}.csv: .*{message}.* 1997"):
            read_source(path)
