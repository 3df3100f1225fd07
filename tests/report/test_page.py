"""`jjm report`."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import jjm
from jjm.cli import main
from jjm.report.folder import Folder
from jjm.report.page import Run
from tests.report.page import Page

pytestmark = pytest.mark.filterwarnings("error:The figure")


def command(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["report", *map(str, arguments)])
    return end.value.code


def test_the_page_is_whole_and_inert_and_compiles_nothing(run, hostile, caplog):
    with jax.log_compiles():
        assert command(run) == 0
    assert "compil" not in caplog.text.lower()
    page = Page(run / "report.html")
    assert {"Kobe plot", "Catch", "Indices", "Production", "Projections", "Retrospective"} < {*page.figures}
    assert {"Hindcast", "Jitter", "Profile of r"} < {*page.figures}
    assert page.text.index("✓ Converged") < page.text.index("Status") and "Mixed results" not in page.text
    assert hostile in page.text and "script" not in [tag for tag, _ in page.tags]
    links = [value for _, given in page.tags for key, value in given.items() if key in ("src", "href")]
    assert all(link.startswith(("#", "data:image/png;base64,iVBOR")) for link in links)


def test_a_failed_fit_is_reported_first_and_left_out_of_a_comparison(run, tmp_path, unrendered):
    fit = jjm.open_fit(run)
    lost = {name: np.full_like(value, np.nan) for name, value in fit.derived_values.items()}
    failed = {"status": "not finite", "objective": np.nan, "warnings": ["Mind <b>this</b>."]}
    jjm.save_fit(replace(fit, **failed, derived_values=lost, derived_errors=lost), tmp_path / "failed")
    page = Page(jjm.write_report(tmp_path / "failed", run, out=tmp_path / "page"))
    order = ["failed: ✗ NOT CONVERGED", "Mind <b>this</b>.", "base: ✓ Converged", "Comparison"]
    assert sorted(order, key=page.text.index) == order
    assert page.figures[0] == "The runs' series"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": "other"}, "the model 'other'"),
        ({"inputs": {"table.csv": "0" * 64}}, "another version of table.csv"),
        ({"base_objective": 123.0}, "other settings"),
    ],
)
@pytest.mark.parametrize("kind", ["retro", "projection"])
def test_a_result_of_another_model_is_found(copy, kind, change, cause):
    record = copy / f"{kind}.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    ((name, warning),) = Folder(copy).strangers().items()
    assert name == kind and cause in warning


def test_results_without_a_fit_make_a_page_that_warns_of_a_mixture(copy, unrendered):
    for name in ("fit.nc", "projections.csv", "hindcast.csv", "jitter.csv"):
        (copy / name).unlink()
    (copy / "retro.json").write_text('{"model": "other"}')
    page = Page(jjm.write_report(copy))
    assert page.figures == ["Retrospective", "Profile of r"]
    assert page.text.count("retro.csv does not belong with profile.csv") == 2  # at the top, and by its figure


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("fit.nc", "junk", "damaged"),
        ("retro.csv", "peel,year\n1,2\n", "no column 'last_year'"),
        ("profile.csv", "r,objective,converged,delta\n1,2,maybe,0\n", "True or False"),
        ("risk.csv", "scenario;method;stock;bmsy\na;delta;b;1,5\n", "no column 'scenario'"),
        ("retro.json", '{"warnings": 1}', "not a record"),
        ("retro.json", "{", "not a record"),
        ("retro.json", '{"format_version": 2}', "Upgrade"),
    ],
)
def test_a_damaged_file_is_named_and_the_earlier_page_kept(copy, capsys, name, content, cause):
    (copy / "report.html").write_text("earlier")
    (copy / name).write_text(content)
    assert command(copy) == 2
    message = capsys.readouterr().err
    assert name in message and cause in message and (copy / "report.html").read_text() == "earlier"


def test_a_model_with_no_stock_years_or_observations_has_a_page(tmp_path):
    fit = jjm.fit(jjm.Model(lambda p, data: (p["x"] - 2) ** 2, {"x": 2.0}, fixed=["x"]))
    jjm.save_fit(fit, tmp_path)
    page = Page(jjm.write_report(tmp_path, tmp_path))
    assert not page.figures and "The objective" in page.text


def test_a_folder_without_results_is_refused(tmp_path, capsys):
    assert command(tmp_path) == 2 and "holds no results" in capsys.readouterr().err
    assert command(tmp_path / "absent") == 2 and "no such folder" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_verdict_names_settings(copy):
    assert "Set" not in Run(copy).verdict("").facts
    fit = jjm.open_fit(copy)
    model = fit.model.replace(inputs={**fit.model.inputs, "--set curve=fox": "0"})
    jjm.save_fit(replace(fit, model=model), copy)
    assert Run(copy).verdict("").facts["Set"] == "curve = fox"


def test_a_setting_that_leaves_the_fit_alone_makes_no_mixture(copy):
    record = json.loads((copy / "projection.json").read_text())
    record["inputs"]["--set projection.years=5"] = "0"
    (copy / "projection.json").write_text(json.dumps(record))
    assert not Folder(copy).strangers()


@pytest.mark.parametrize("name", ["NA", "None", "01"])
def test_a_stock_keeps_a_name_that_looks_like_something_else(copy, name):
    (copy / "risk.csv").write_text(f"scenario,method,stock,bmsy\na,delta,{name},\n")
    risk = Folder(copy).result("projection").risk
    assert risk["stock"].tolist() == [name] and risk["bmsy"].isna().all()
