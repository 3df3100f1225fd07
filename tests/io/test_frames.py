import tomllib

import pandas as pd
import pytest

import jjm
from jjm.io.load import read_source
from tests.paths import ROOT

CATCH = pd.DataFrame(
    {"year": range(2001, 2013), "catch": [60, 100, 140, 170, 190, 180, 150, 110, 80, 60, 60, 70]}
)
INDEX = CATCH[["year"]].assign(index=[1.02, 0.91, 0.88, 0.72, 0.66, 0.51, 0.47, 0.41, 0.45, 0.46, 0.56, 0.59])
KEYS = {"kind": "production", "curve": "schaefer", "catch": CATCH, "indices": {"cpue": INDEX}}


def with_frames(value, folder):
    if isinstance(value, dict):
        return {name: with_frames(each, folder) for name, each in value.items()}
    if isinstance(value, str) and value.endswith(".csv"):
        return pd.read_csv(folder / value, comment="#")
    return value


@pytest.mark.parametrize("name", ["jack_mackerel/1.18", "scampi/a", "jma7/declivis", "horse_mackerel/base"])
@pytest.mark.filterwarnings("ignore::jjm.InputWarning")
def test_frames_state_the_same_model_as_their_files(name, differences):
    path = ROOT / "models" / f"{name}.toml"
    keys = with_frames(tomllib.loads(path.read_text("utf-8")), path.parent)
    assert differences(read_source({"name": name} | keys).spec, read_source(path).spec) == []


def test_a_fit_of_frames_reopens_alone(tmp_path):
    fit = jjm.fit(jjm.load(KEYS | {"catch": CATCH.set_index("year")}))
    jjm.save_fit(fit, tmp_path)
    again = jjm.open_fit(tmp_path)
    assert again.model.objective(again.estimate) == pytest.approx(fit.objective)
    assert set(again.model.inputs) == {"the data frame for catch", "the data frame for indices.cpue"}


def test_a_frame_replaces_a_table_of_a_file_or_of_a_base():
    doubled = pd.read_csv(ROOT / "data" / "scampi" / "catch.csv", comment="#").eval("catch = 2 * catch")
    base = jjm.load("scampi/a").data["catch"]
    for model in (
        jjm.load("scampi/a", set={"catch": doubled}),
        jjm.load({"extends": "scampi/a", "catch": doubled}),
    ):
        assert model.data["catch"] == pytest.approx(2 * base)


def test_an_error_names_the_frame_its_row_and_its_column():
    with pytest.raises(jjm.InputError, match=r"data frame for catch.*row 3, column 'catch'.*negative"):
        jjm.load(KEYS | {"catch": CATCH.replace(140, -140)})
    with pytest.raises(jjm.InputError, match=r"model's dict.*curv.*unknown key"):
        jjm.load(KEYS | {"curv": "fox"})
