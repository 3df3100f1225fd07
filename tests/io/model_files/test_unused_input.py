"""Input that is accepted has an effect or a warning."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.io.load import read_source
from jjm.io.model_files.proportions import doubt_about_ageing_error, doubt_about_rows

SCAMPI = Path(__file__).parents[3] / "data" / "scampi" / "index.csv"
CATCH = "year,catch\n2001,50\n2002,80\n2003,120\n2004,90\n"
MODEL = 'kind = "production"\ncatch = "catch.csv"\n[indices.cpue]\ntable = "index.csv"\n'
WIDE = 'kind = "production"\ncatch = "catch.csv"\nwide_indices = {table = "index.csv", errors = "se.csv"}\n'
INDICES = "Yr,Japan,Taiwan\n2001,2,NA\n2002,1.5,8\n2003,NA,6\n2004,1,5\n"
ERRORS = "Yr,Taiwan,Japan\n2004,0.3,0.1\n2003,0.4,0.9\n2002,0.5,0.2\n2001,NA,0.3\n"


@pytest.fixture
def read(tmp_path):
    """A model's specification and all its warnings as one text, from the texts of its files."""

    def read(model=MODEL, **tables):
        for name, text in ({"catch": CATCH} | tables).items():
            (tmp_path / f"{name}.csv").write_text(text)
        (tmp_path / "model.toml").write_text(model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jjm.InputWarning)
            source = read_source(tmp_path / "model.toml")
        return source.spec, " ".join(source.notes)

    return read


def index_with(header, first="0.2", second="0.4"):
    return f"year,index,{header}\n2001,2,{first}\n2002,1,{second}\n"


@pytest.mark.parametrize("header", ["se", "S.E.", "SE (t)"])
def test_standard_errors_are_read_as_cvs(read, header):
    spec, notes = read(MODEL + "scale = 1000", index=index_with(header))
    assert spec.indices[0].cv.tolist() == [0.1, 0.4] and not notes


@pytest.mark.parametrize(
    ("keys", "index", "reason"),
    [("sigma = 0.2", index_with("se"), "has a sigma"), ("", index_with("se", second="NA"), "a row has none")],
)
def test_standard_errors_that_cannot_be_used_are_named(read, keys, index, reason):
    spec, notes = read(MODEL + keys, index=index)
    assert spec.indices[0].cv is None and "column 'se'" in notes and reason in notes


def test_standard_errors_can_be_left_out_and_must_agree_with_cvs(read):
    spec, notes = read(MODEL + "use_cv = false", index=index_with("se"))
    assert spec.indices[0].cv is None and not notes
    assert not read(index=index_with("se,cv", "0.2,0.1", "0.4,0.4"))[1]
    assert "line 2, column 'se': this is not cv" in read(index=index_with("se,cv", "0.2,0.2", "0.4,0.4"))[1]


def test_the_fit_names_standard_errors_from_a_base_year():
    column = {"indices.cpue.table": {"file": str(SCAMPI), "columns": {"se": "se_note"}}}
    assert "column se of index 'cpue' is not used" in " ".join(
        jjm.fit(jjm.load("scampi/a", set=column)).warnings
    )
    added = jjm.load("scampi/a", set=column | {"indices.cpue.sigma_add": 0.1})
    assert added.spec.indices[0].cv == pytest.approx([0, 0.03 / 0.7, 0.02 / 0.61])


@pytest.mark.parametrize(
    "header", ["sd", "log.se", "SE_log", "StdErr", "Weight", "month", "N_eff", "trawl_cv"]
)
def test_a_column_that_means_something_is_named(read, header):
    assert (
        f"index.csv: line 1: the model makes no use of the column '{header}'"
        in read(index=index_with(header))[1]
    )


def test_unused_columns_of_the_catch_are_named(read):
    catch = "year,catch,discards,cv,source\n2001,50,5,0.1,a\n2002,80,8,0.1,b\n"
    assert "the columns 'discards', 'cv'." in read(catch=catch, index=index_with("cv"))[1]


@pytest.mark.parametrize("header", ["comment", "vessel", "other_index", "weight note", "cv,lower,upper"])
def test_other_columns_pass(read, header):
    cells = ",".join(["0.2"] * len(header.split(",")))
    assert not read(index=index_with(header, cells, cells))[1]


def test_one_file_may_serve_as_catch_and_index(read):
    both = "year,catch,index,cv,catch_cv\n2001,50,2,0.1,0.1\n2002,80,1,0.1,0.1\n"
    assert "the column 'catch_cv'." in read(MODEL.replace("index.csv", "catch.csv"), catch=both)[1]


def test_a_floor_under_a_fixed_sigma_is_named(read):
    assert (
        "sigma_floor: this has no effect"
        in read(MODEL + "sigma = 0.1\nsigma_floor = 0.2", index=index_with("x"))[1]
    )


def test_a_wide_table_gives_each_index_its_errors_on_the_log_scale(read):
    spec, notes = read(WIDE + "indices.Taiwan = {timing = 0.5, sigma_add = {}}", index=INDICES, se=ERRORS)
    japan, taiwan = spec.indices
    assert (japan.name, japan.years.tolist(), japan.values.tolist()) == (
        "Japan",
        [2001, 2002, 2004],
        [2, 1.5, 1],
    )
    assert np.sqrt(np.log1p(japan.cv**2)) == pytest.approx([0.3, 0.2, 0.1])
    assert np.sqrt(np.log1p(taiwan.cv**2)) == pytest.approx([0.5, 0.4, 0.3])
    assert (japan.timing, taiwan.timing, taiwan.sigma_add.estimate, notes) == (0, 0.5, True, "")


@pytest.mark.parametrize(("form", "cvs"), [("cv", [0.3, 0.2, 0.1]), ("se", [0.15, 0.2 / 1.5, 0.1])])
def test_a_wide_table_of_errors_in_other_forms(read, form, cvs):
    model = WIDE.replace("}", f', errors_are = "{form}", ignore = ["Taiwan"]}}')
    (japan,) = read(model, index=INDICES.replace(",8", ",doubtful"), se=ERRORS)[0].indices
    assert japan.cv == pytest.approx(cvs)


@pytest.mark.parametrize(
    ("keys", "errors", "message"),
    [
        ("", ERRORS.replace("0.5", "NA"), "se.csv: line 4, column 'Taiwan': index.csv has an index here"),
        ("", ERRORS.replace("Japan", "Japon"), "no such index. Did you mean 'Japan'"),
        ("", ERRORS.replace("2003", "2000"), "index.csv: line 4.*no row in se.csv"),
        ("", ERRORS.replace("0.5", "50"), "too large for the sd of a logarithm"),
        ("indices.Japon.timing = 0.5", ERRORS, "no such column. Did you mean 'Japan'"),
    ],
)
def test_wide_tables_that_do_not_match_are_refused(read, keys, errors, message):
    with pytest.raises(jjm.InputError, match=message):
        read(WIDE + keys, index=INDICES, se=errors)


def test_an_ageing_error_matrix_is_doubted_for_the_right_reason():
    ages, good = np.arange(1, 4), np.array([[0.9, 0.3, 0.0], [0.1, 0.6, 0.3], [0.0, 0.1, 0.7]])
    assert doubt_about_ageing_error(good, ages) is None
    doubts = [
        doubt_about_ageing_error(each, ages)
        for each in (good * [1, 1, 0.85], good.T, 100 * good, 100 * good.T)
    ]
    assert "0.85 for age 3" in doubts[0]
    assert ["transposed" in each for each in doubts] == [False, True, False, True]
    assert ["percentages" in each for each in doubts] == [False, False, True, True]


def test_a_row_of_proportions_with_another_sum_is_doubted_and_counts_are_not():
    years, rows = np.arange(2001, 2004), np.array([[0.5, 0.5], [0.2, 0.4], [0.3, 0.71]])
    assert "0.6 in 2002" in doubt_about_rows(rows, years, "it")
    assert doubt_about_rows(np.array([[50.0, 50], [20, 40], [30, 70]]), years, "it") is None


def notes_of(model, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jjm.InputWarning)
        return " ".join(read_source(model, settings).notes)


def test_the_catch_at_age_model_reads_the_se_of_a_catch(model):
    table = pd.read_csv(model.with_name("catch.csv"))
    table.assign(se=0.07 * table["catch"]).to_csv(model.with_name("catch.csv"), index=False)
    assert "this replaces the column 'se'" in notes_of(model)
    model.write_text(model.read_text("utf-8").replace("cv = 0.05\n", "").replace("cv = 0.1\n", ""), "utf-8")
    assert read_source(model).spec.fisheries[0].catch_cv == pytest.approx(0.07)


def test_catch_at_age_input_without_effect_is_named(model):
    assert not notes_of(model)
    assert "no effect" in notes_of(model, **{"mortality.main.by_age": {"from_age": {"1": 0.8, "2": 0.4}}})
    matrix = pd.DataFrame({"observed_age": [1, 2, 3], 1: [90, 10, 0], 2: [10, 80, 10], 3: [0, 30, 70]})
    given = {"tables.ageing_error": matrix}
    assert "use_ageing_error" in notes_of(model, **given)
    assert "look like percentages" in notes_of(model, **given, use_ageing_error=True)
    table = pd.read_csv(model.with_name("index.csv")).assign(month=3)
    assert "no use of the column 'month'" in notes_of(model, **{"tables.index": table})
