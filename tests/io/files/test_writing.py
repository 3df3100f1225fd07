import errno
import hashlib
import os
import subprocess
import sys

import pytest

from jjm.errors import InputError
from jjm.io.files.atomic import check_writable, safe_name, staged, write_files
from jjm.io.files.text import find_file, read_text, record_inputs

EARLIER = {"a.csv": "old a", "b.csv": "old b"}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("step", "failing_call"), [("fsync", 1), ("fsync", 3), ("replace", 1), ("replace", 3)]
)
def test_a_full_disk_leaves_earlier_results_whole(tmp_path, monkeypatch, step, failing_call):
    write_files(tmp_path, EARLIER)
    real, calls = getattr(os, step), []

    def fail_once(*arguments):
        calls.append(arguments)
        if len(calls) == failing_call:
            raise OSError(errno.ENOSPC, "full")
        return real(*arguments)

    monkeypatch.setattr(os, step, fail_once)
    with pytest.raises(InputError, match="No space left"):
        write_files(tmp_path, {"0.csv": "new", "a.csv": "new", "b.csv": "new"})
    assert contents(tmp_path) == EARLIER
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_a_kill_leaves_earlier_results_whole(tmp_path):
    write_files(tmp_path, EARLIER)
    script = (
        "import os, sys; from jjm.io.files.atomic import staged\n"
        "with staged(sys.argv[1]) as stage:\n (stage / 'a.csv').write_text('new'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], timeout=60).returncode == 9
    assert contents(tmp_path) == EARLIER
    write_files(tmp_path, {"a.csv": "new"})
    assert contents(tmp_path) == {"a.csv": "new", "b.csv": "old b"}


def test_one_file_in_the_way_refuses_the_set(tmp_path):
    write_files(tmp_path, EARLIER)
    with pytest.raises(InputError, match="exists already"):
        write_files(tmp_path, {"0.csv": "new", "b.csv": "new"}, overwrite=False)
    with pytest.raises(InputError, match="is not a folder"), staged(tmp_path / "a.csv" / "run"):
        pass
    with pytest.raises(InputError, match="outside the output folder"):
        write_files(tmp_path, {"../../../escaped.csv": "new"})
    assert contents(tmp_path) == EARLIER


@pytest.mark.parametrize(
    ("name", "safe"),
    [
        ("h1_1.07", "h1_1.07"),
        ("../../x", "x"),
        ("C:\\a b", "C_a_b"),
        ("..", "model"),
        ("NUL", "_NUL"),
        ("año", "año"),
    ],
)
def test_a_name_becomes_one_file_name(name, safe):
    assert safe_name(name) == safe


def test_files_are_found_in_any_letter_case_and_checksummed(tmp_path):
    write_files(tmp_path, {"Input/Catch.CSV": "1", "other/Catch.CSV": "2"})
    with record_inputs() as inputs:
        assert read_text(find_file("input\\catch.csv", tmp_path / "nowhere", tmp_path)) == "1"
        read_text(tmp_path / "other" / "Catch.CSV")
    sums = [hashlib.sha256(content).hexdigest() for content in (b"1", b"2")]
    assert inputs == {"Catch.CSV": sums[0], "other/Catch.CSV": sums[1]}
    with pytest.raises(InputError, match=r"Did you mean 'Catch\.CSV'"):
        find_file("cacth.csv", tmp_path / "Input")


def test_results_are_not_made_in_a_private_folder(tmp_path, monkeypatch):
    """On Windows they would keep its access list."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode)))
    write_files(tmp_path, {"series.csv": "x"})
    assert set(modes) == {0o777} and os.listdir(tmp_path) == ["series.csv"]


def test_a_folder_that_only_seems_writable_is_refused_at_once(tmp_path, monkeypatch):
    tries = []

    def denied(path, *_):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", denied)
    with pytest.raises(InputError, match="cannot write here"):
        check_writable(tmp_path / "run")
    assert len(tries) == 1
