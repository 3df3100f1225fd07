"""Status 1 means that a fit did not converge, and nothing else."""

import errno

import pytest

import jjm
from jjm.cli import main, official


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (RuntimeError("a bug"), 3),
        (MemoryError(), 3),
        (EOFError(), 3),
        (BrokenPipeError(errno.EPIPE, "closed"), 3),
        (KeyboardInterrupt(), 130),
        (jjm.InputError("bad"), 2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("arguments", [["fit", "scampi/a"], ["-ind", "model.ctl"]], ids=" ".join)
def test_a_failure_has_a_status_of_its_own(error, status, arguments, monkeypatch, tmp_path, capsys):
    def fail(*_, **__):
        raise error

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jjm, "load", fail, raising=False)
    monkeypatch.setattr(official, "run", fail)
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == status
    if isinstance(error, RuntimeError):
        assert "RuntimeError: a bug" in capsys.readouterr().err
