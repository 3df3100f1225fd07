"""Our result files against the official program's, block by block, and its command line."""

import contextlib
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jjm
from jjm.cli import main
from jjm.io.formats.jjm import read_par
from jjm.io.formats.jjm.par import par_text
from jjm.io.formats.jjm.parameters import par_blocks, par_vector, start_from_par

HERE = Path(__file__).parent
CASE = "h2_1.07"
# The reference files are June's. The official program of September adds these, and corrects the rest.
MSY_BLOCKS = {f"{name}_{kind}" for name in ("Fmsy", "Bmsy", "MSY") for kind in ("global", "proj")}
NEW_BLOCKS = MSY_BLOCKS | {"msy_proj_status", "msy_sel_years", "fut_sel_years"}
NEW_BLOCKS |= {f"repl_{name}" for name in ("target_SSB", "SSB_residual", "status", "years")}
CORRECTED = {"repl_F", "repl_yld", "repl_SSB", "SSB_fut_4", "Catch_fut_4", "OFL"}


def read_report(path):
    """Blocks as arrays of words. The official program indents a name now and then."""
    blocks = {}
    for words in filter(None, map(str.split, path.read_text().splitlines())):
        if words[0].startswith("$"):
            rows = blocks[words[0][1:]] = []
        else:
            rows.append(words)
    return {name: np.array(rows, ndmin=2) for name, rows in blocks.items()}


def numbers(words):
    return np.where(words == "NA", "nan", words).astype(float)


def read_std(path):
    rows = {}
    for _, name, *values in map(str.split, path.read_text().splitlines()[1:]):
        rows.setdefault(name, []).append(values[:2])
    return {name: numbers(np.array(values)) for name, values in rows.items()}


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@pytest.fixture(scope="module")
def two_stocks(reference_fit, tmp_path_factory):
    """Our files for SPRFMO's two-stock assessment, from our own fit."""
    folder = tmp_path_factory.mktemp("results")
    jjm.write_jjm_results(reference_fit(CASE), folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("stock", [1, 2])
def test_report_block_by_block(two_stocks, reference, stock):
    name = f"{CASE}_{stock}_R.rep"
    ours, theirs = read_report(two_stocks / name), read_report(reference / "jjm/results" / name)
    assert ours.keys() == theirs.keys() | NEW_BLOCKS
    for block, expected in theirs.items():
        found = ours[block]
        assert found.shape == expected.shape, block
        if block.endswith("_names") or block in ("df1", "df2"):
            assert found[:, 0].tolist() == expected[:, 0].tolist()
            kept = ~np.isin(expected[:, 0], list(CORRECTED))
            found, expected = found[kept, 1:], expected[kept, 1:]
        found, expected = numbers(found), numbers(expected)
        if block == "Ftot_fut":  # the official program adds all stocks up in the first row
            found, expected = found.sum(axis=0), expected[0]
        tolerance = np.full(expected.shape, 1e-3)
        if block == "msy_m0":
            tolerance[:, 3] = 0.02  # it divides by 1 − SPR, which can be near zero
        if block not in CORRECTED:
            assert (np.abs(found - expected) <= tolerance * np.abs(expected) + 2e-5).all(), block


@pytest.mark.slow
def test_par_std_and_yld(two_stocks, reference):
    ours, theirs = (folder / CASE for folder in (two_stocks, reference / "jjm/results"))
    found, expected = read_par(f"{ours}.par"), read_par(f"{theirs}.par")
    assert list(found.blocks) == list(expected.blocks)
    assert found.objective == pytest.approx(expected.objective, abs=1e-3)
    for name, block in expected.blocks.items():
        np.testing.assert_allclose(found.blocks[name], block, atol=1e-3, err_msg=name, strict=True)

    found, expected = read_std(Path(f"{ours}.std")), read_std(Path(f"{theirs}.std"))
    assert [name for name in found if name not in MSY_BLOCKS] == list(expected)
    np.testing.assert_array_equal(found["Fmsy_global"], found["Fmsy"])
    for name, rows in expected.items():
        assert found[name].shape == rows.shape
        if name in CORRECTED:
            continue
        # The official future without fishing has another M; 20 projected years end each stock's series.
        kept = (
            np.arange(len(rows)) % (len(rows) // 2) < len(rows) // 2 - 20 if name == "Sp_Biom_NoFish" else ...
        )
        np.testing.assert_allclose(found[name][kept], rows[kept], rtol=2e-3, atol=1e-4, err_msg=name)

    found, expected = (Path(f"{stem}.yld").read_text().splitlines() for stem in (ours, theirs))
    assert found[2:5] == expected[2:5]
    for line, official in zip(found[5:], expected[5:], strict=True):
        assert line.count(" ") == official.count(" ")  # jjmR splits at every space
        row, theirs = (np.array(it.split(), dtype=float) for it in (line, official))
        np.testing.assert_allclose(row, np.maximum(theirs, 0), rtol=1e-3)  # theirs go on below zero


@pytest.mark.slow
def test_jjmr_reads_summarises_and_plots_our_results(two_stocks, reference):
    source = os.environ.get("JJMR_SOURCE")
    if not source or not shutil.which("Rscript"):
        pytest.skip("needs R with jjmR's imports, and JJMR_SOURCE set to a copy of jjmR's source")
    folders = [reference / "jjm/config", reference / "jjm/input", two_stocks]
    done = subprocess.run(
        ["Rscript", HERE / "jjmr.R", source, *folders, CASE], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    ssb = float(re.findall(r"last SSB (\S+) \S+ TRUE", done.stdout)[0])
    assert ssb == pytest.approx(12953, rel=1e-3)


# The figures below are the official program's for small.ctl, with the same flags.


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    """A working folder after the command that jjmR issues."""
    folder = tmp_path_factory.mktemp("run")
    for name in ("small.ctl", "small.dat"):
        shutil.copy(HERE / name, folder)
    with contextlib.chdir(folder):
        assert run("-nox", "-ind", "small.ctl", "-iprint", 100) == 0
    return folder


@pytest.fixture
def workplace(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(small_run, tmp_path / "work"))
    return Path()


@pytest.mark.slow
def test_the_command_of_jjmr_writes_all_that_it_collects(small_run):
    collected = {"jjm.par", "jjm.bar", "jjm.rep", "jjm.std", "jjm.cor", "Fprof.yld", "For_R_1.rep"}
    assert {path.name for path in small_run.iterdir()} == collected | {"small.ctl", "small.dat"}
    assert (small_run / "jjm.par").read_text().startswith("# Number of parameters = 90 ")
    assert read_par(small_run / "jjm.par").objective == pytest.approx(39.254868, abs=1e-4)
    np.testing.assert_allclose(read_std(small_run / "jjm.std")["MSY"], [[105.85, 17.714]], rtol=1e-3)
    heading, _, *rows = (line.split() for line in (small_run / "jjm.cor").read_text().splitlines())
    assert float(heading[-1]) == pytest.approx(388.251, abs=2e-3)
    assert [len(row) for row in rows] == list(range(5, 307))
    np.testing.assert_allclose(np.array(rows[-1][4:7], dtype=float), [0.1214, 0.3914, -0.0493], atol=2e-4)


@pytest.mark.slow
def test_every_flag_of_the_official_command(workplace):
    flags = "-nox -ind small.ctl -nohess -fut_sel 3 -msy_sel 12 -tac 100 -piner 6.5 -ainp jjm.par"
    assert run(*flags.split()) == 0
    par, report = read_par("jjm.par"), read_report(workplace / "For_R_1.rep")
    assert (par.objective, par.blocks["mean_log_rec[1]"]) == (pytest.approx(44.471699, abs=1e-4), 6.5)
    assert numbers(report["F35_est"]) == pytest.approx(0.23509, rel=1e-4)
    assert numbers(report["Catch_fut_1"])[1, 1] == pytest.approx(116.171, rel=1e-4)
    assert numbers(report["fut_sel_years"]).tolist() == [[2017, 2019]]
    np.testing.assert_allclose(numbers(report["Catch_fut_5"])[:, 1], 100)
    assert (report["SSB"][:, 2:] == "NA").all()
    assert "$SSB$\n$$matrix ncol=5 mode=numeric\n" in (workplace / "For_R_1.rep").read_text()
    assert not [*workplace.glob("*.std"), *workplace.glob("*.cor")]  # jjmR would collect the earlier run's


@pytest.mark.slow
def test_no_evaluations_keep_the_start_and_its_priors(workplace):
    before = read_par("jjm.par")
    assert run(*["-ind", "small.ctl", "-ainp", "jjm.par", "-maxfn", "0", "-nohess"]) == 0
    after = read_par("jjm.par")
    np.testing.assert_equal(after.blocks, before.blocks)
    assert after.objective == pytest.approx(before.objective, abs=1e-9)


@pytest.mark.slow
def test_no_evaluations_give_errors_and_the_gradient_at_the_start(workplace, capsys):
    before, model = read_std(Path("jjm.std")), jjm.load("small.ctl")
    assert run("-ind", "small.ctl", "-ainp", "jjm.par", "-phase", 5, "-maxfn", 0) == 0
    for name, rows in read_std(Path("jjm.std")).items():
        np.testing.assert_allclose(rows, before[name], rtol=2e-4, err_msg=name)
    assert "not the minimum" not in capsys.readouterr().out

    x, at = par_vector(model, "jjm.par"), model.layout.positions["log_q"][0]
    step = np.eye(x.size)[at]
    Path("moved.par").write_text(par_text(par_blocks(model, x + 0.05 * step), 0, 0, 0))
    assert run("-ind", "small.ctl", "-ainp", "moved.par", "-maxfn", 0) == 0
    slope = (model.objective(x + 0.0501 * step) - model.objective(x + 0.0499 * step)) / 2e-4
    assert float(Path("jjm.par").read_text().partition("\n")[0].split()[-1]) >= 0.9999 * slope > 1
    assert "not the minimum" in capsys.readouterr().out


@pytest.mark.slow
def test_jjms_reruns_projections_from_a_bar_and_warns_of_a_catch_too_large(workplace, monkeypatch, capsys):
    flags = ["-ind", "small.ctl", "-binp", "jjm.bar", "-phase", "22", "-sdonly", "-hbf", "1", "-tac", "1e4"]
    monkeypatch.setattr("sys.argv", ["bin/jjms.exe", *flags])
    assert run(*flags) == 0
    assert read_par("jjms.par").objective == pytest.approx(read_par("jjm.par").objective, abs=1e-8)
    np.testing.assert_allclose(*(read_std(Path(f"{name}.std"))["MSY"] for name in ("jjms", "jjm")), rtol=2e-4)
    assert "Mackerel cannot supply the fixed catch of scenario 5, 10000" in capsys.readouterr().err
    assert "cannot supply" in Path("jjms.rep").read_text()


@pytest.mark.slow
def test_fit_names_the_results_after_the_control_file(workplace):
    Path("small.ctl").rename("h9_0.01.ctl")
    assert run("fit", "h9_0.01.ctl", "--start", "jjm.par", "--jjm-results", "results") == 0
    written = {path.name for path in (workplace / "results").iterdir()}
    assert written == {f"h9_0.01{ending}" for ending in (".par", ".std", ".yld", "_1_R.rep")}
    assert read_par("results/h9_0.01.par").objective == pytest.approx(39.254868, abs=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-nox", "name the control file"),
        ("-ind", "a value must follow"),
        ("-ind absent.ctl", "cannot find the file 'absent.ctl'"),
        ("-ind small.ctl -nohes", "Did you mean '-nohess'?"),
        ("-ind small.ctl -mcmc 1000", "jjm sample"),
        ("-ind small.ctl -tac lots", "-tac: this flag takes a number"),
        ("-ind small.ctl -tac -5", "0 or more"),
        ("-ind small.ctl -tac 1 -tac 2", "given twice"),
        ("-ind small.ctl -msy_sel 0", "1 or more"),
        ("-ind small.ctl -fut_sel 20", "only 19 years"),
        ("-ind small.ctl -piner 7 2 1", "no regime 1 of stock 2"),
        ("-ind small.ctl -binp small.ctl", "this is text"),
        ("-ind small.ctl -binp a.bar -ainp a.par", "not both"),
        ("-ind small.ctl -ainp absent.par", "cannot find"),
        ("-ind small.ctl -ainp small.ctl", "line 2: 'small.dat' is not a number"),
    ],
)
def test_a_bad_command_line(flags, message, tmp_path, monkeypatch, capsys):
    for name in ("small.ctl", "small.dat"):
        shutil.copy(HERE / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert run(*flags.split()) == 2
    assert message in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 2


def test_starting_from_a_par(tmp_path):
    model, path = jjm.load(HERE / "small.ctl"), tmp_path / "start.par"
    x = model.start + 0.01 * model.free

    def start(**changes):
        blocks = par_blocks(model, x) | {name: np.array(value, ndmin=2) for name, value in changes.items()}
        path.write_text(par_text({name: it for name, it in blocks.items() if it.size}, 0, 0, 0))
        return start_from_par(model, path).start

    np.testing.assert_equal(start(), x)
    path.write_text(re.sub("#.*", "", path.read_text()))  # by position, as ADMB reads a .pin
    np.testing.assert_equal(start_from_par(model, path).start, x)
    with pytest.warns(jjm.InputWarning, match=r"values of steepness\[1\] are not used"):
        np.testing.assert_equal(start(**{"steepness[1]": 0.5}), x)
    for fmort, message in (
        (np.zeros((2, 19)), r"line \d+, fmort: this model has 40 values here, but the file has 38"),
        ([], "no block fmort"),
        (np.full((2, 20), 16), r"start.par: .*log_f\[Trawl,2001\], 16, is outside its bounds"),
    ):
        with pytest.raises(jjm.InputError, match=message):
            start(fmort=fmort)
