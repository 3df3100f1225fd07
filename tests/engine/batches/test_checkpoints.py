import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.cli import main
from jjm.engine.batches import batch, checkpoint, sizing

GRID = {"slope": np.linspace(0.04, 0.16, 40)}
STORED = Path(__file__).parents[2] / "stored" / "v1" / "production"


@pytest.fixture
def fitted(monkeypatch):
    """The numbers of the cells that batches have gone on to fit."""
    numbers, solve = [], batch.solve

    def counted(patch):
        numbers.extend(patch.numbers.tolist())
        return solve(patch)

    monkeypatch.setattr(batch, "solve", counted)
    return numbers


def saved_cells(content):
    return sorted(int(number) for block in checkpoint._records(content) for number in block.numbers)


@pytest.mark.slow
def test_a_file_cut_anywhere_keeps_its_whole_chunks(trend_fit, tmp_path, fitted):
    path, lines = tmp_path / "saved", []
    whole = jjm.profile(trend_fit, GRID, checkpoint=path, thorough=False)
    content = path.read_bytes()
    marks = [at for at in range(len(content)) if content.startswith(checkpoint.MARK, at)]
    ends = [*marks[1:], len(content)]
    sizes = [len(block.numbers) for block in checkpoint._records(content)]
    assert max(sizes) == sizing.CPU_LANES and sum(sizes) == 40
    for length in range(0, len(content), 7):
        assert len(saved_cells(content[:length])) == sum(np.compress(np.array(ends) <= length, sizes))

    for length in (0, 30, ends[1] + 5, ends[2] - 1):
        path.write_bytes(content[:length])
        fitted.clear()
        resumed = jjm.profile(trend_fit, GRID, checkpoint=path, thorough=False, progress=lines.append)
        assert (
            sorted(fitted + saved_cells(content[:length])) == saved_cells(path.read_bytes()) == [*range(40)]
        )
        np.testing.assert_allclose(resumed["objective"], whole["objective"], atol=1e-9)
    assert f"resuming with {sum(sizes[:2])} of 40 done" in lines and lines[-1] == "40 of 40 done"
    fitted.clear()
    again = jjm.profile(trend_fit, GRID, checkpoint=path, thorough=False)
    pd.testing.assert_frame_equal(again, resumed, check_exact=True)
    assert not fitted

    flipped = bytearray(content)
    flipped[ends[1] - 3] ^= 1
    path.write_bytes(flipped)
    assert jjm.profile(trend_fit, GRID, checkpoint=path, thorough=False)["converged"].all()
    assert len(fitted) == sizes[1]


KILLED = """
import os, signal, sys, time, numpy as np, jjm
from jjm.engine.batches import batch, checkpoint, lanes

batch.cores = lambda: 2
run, save, begun = lanes.Lanes.run, checkpoint.Checkpoint.save, []

def watched(self, searches, *more):
    begun.append(len(searches.cells))
    if len(begun) == 60:
        print(sum(begun), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    return run(self, searches, *more)

def on_a_slow_disk(*arguments, **options):
    time.sleep(0.02)
    save(*arguments, **options)

model = jjm.Model(lambda p, _: (p["x"] - p["a"]) ** 2 + p["x"] ** 2, {"x": 1.0, "a": 1.0})
if sys.argv[2] == "kill":
    lanes.Lanes.run, checkpoint.Checkpoint.save = watched, on_a_slow_disk
a, say = np.linspace(-2, 2, 2000), sys.stderr.write
table = jjm.profile(jjm.fit(model), {"a": a}, thorough=False, checkpoint=sys.argv[1], progress=say)
np.testing.assert_allclose(table["objective"], a**2 / 2, atol=1e-10)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_kill_loses_only_the_chunks_in_flight(tmp_path):
    path = tmp_path / "saved"
    killed = subprocess.run([sys.executable, "-c", KILLED, path, "kill"], capture_output=True, timeout=600)
    assert killed.returncode == -signal.SIGKILL, killed.stderr.decode()
    saved, begun = len(saved_cells(path.read_bytes())), int(killed.stdout)
    # Each of two threads has a chunk that runs and two on their way to the disk, and one being written.
    assert 300 < begun - 7 * sizing.CPU_LANES <= saved < begun
    resumed = subprocess.run([sys.executable, "-c", KILLED, path, "go"], capture_output=True, timeout=600)
    assert resumed.returncode == 0 and f"resuming with {saved} of 2000" in resumed.stderr.decode()


def test_the_command_goes_on_from_format_1(tmp_path, fitted):
    lines = (STORED / "profile.checkpoint.jsonl").read_bytes().splitlines()
    (tmp_path / "profile.checkpoint.jsonl").write_bytes(b"\n".join(lines)[:-9])
    with pytest.raises(SystemExit) as end:
        main(["profile", str(STORED), "--grid", "r=0.1,0.2,0.3", "--out", str(tmp_path)])
    assert end.value.code == 0 and fitted == [2] and not list(tmp_path.glob("*checkpoint*"))
    ours, theirs = (pd.read_csv(folder / "profile.csv") for folder in (tmp_path, STORED))
    np.testing.assert_allclose(ours["objective"], theirs["objective"], rtol=1e-9)


def test_another_release_is_judged_by_its_cells_and_migrated(tmp_path, fitted):
    path, fit = Path(shutil.copy(STORED / "profile.checkpoint.jsonl", tmp_path)), jjm.open_fit(STORED)
    first, *cells = path.read_bytes().splitlines()
    header, grid = json.loads(first), {"r": [0.1, 0.2, 0.3]}
    header["model"]["digest"] = "of arrays that were laid out otherwise"
    path.write_bytes(content := b"\n".join([json.dumps(header).encode(), *cells[:2]]))
    start = np.exp(fit.model.start[fit.model.layout.positions["log_b0"]]).item()
    with pytest.raises(jjm.InputError, match="the model has changed"):  # with the same objective at its start
        jjm.profile(jjm.fit(fit.model.fix({"b0": start})), grid, checkpoint=path)
    assert path.read_bytes() == content
    jjm.profile(fit, grid, checkpoint=path)
    assert fitted == [2] and saved_cells(path.read_bytes()) == [0, 1, 2]
    assert json.loads(path.read_bytes().splitlines()[0])["format_version"] == 2


def test_a_checkpoint_refuses_another_batch_and_is_left_alone(trend, trend_fit, tmp_path):
    path, grid = tmp_path / "saved", {"slope": [0.1, 0.2]}
    jjm.profile(trend_fit, grid, checkpoint=path)
    before, values = path.read_bytes(), trend_fit.model.data["index"].value.copy()
    values[0, 0] *= 1.001
    with pytest.raises(jjm.InputError, match="the grid has changed"):
        jjm.profile(trend_fit, {"slope": [0.1, 0.3]}, checkpoint=path)
    for other in (trend(values), trend(fixed=["log_q"])):
        with pytest.raises(jjm.InputError, match="the model has changed"):
            jjm.profile(jjm.fit(other), grid, checkpoint=path)
    assert path.read_bytes() == before
    newer = before.replace(b'"format_version": 2', b'"format_version": 3')
    for content, message in (
        (newer, "newer format"),
        (b"year,catch\n", "not a checkpoint"),
        (b"\xff[", "not a"),
    ):
        path.write_bytes(content)
        with pytest.raises(jjm.InputError, match=message):
            jjm.profile(trend_fit, grid, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(jjm.InputError, match="cannot keep a checkpoint here"):
        jjm.profile(trend_fit, grid, checkpoint=tmp_path)
