"""`jjm` as a process of its own, which keeps compiled programs on disk."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_help_imports_nothing_heavy():
    imported = {
        line.split("|")[-1].strip()
        for line in python("-X", "importtime", "-m", "jjm", "--help").stderr.splitlines()
    }
    assert "typer" in imported and not imported & {"jax", "numpy", "pandas", "pydantic", "matplotlib"}


def test_importing_jjm_makes_jax_double_precision():
    code = "import jjm, jax.numpy as jnp; print(jnp.ones(1).dtype)"
    assert python("-c", code, JAX_ENABLE_X64="0").stdout.strip() == "float64"


@pytest.mark.slow
def test_saved_programs_serve_new_values_and_survive_loss_and_damage(tmp_path):
    cache, saved = tmp_path / "cache", tmp_path / "cache" / "jjm-programs"

    def b0(r):
        settings = {"JJM_CACHE_DIR": str(cache), "JAX_LOG_COMPILES": "1"}
        log = python(
            "-m", "jjm", "fit", "scampi/a", "--set", f"r={r}", "--out", tmp_path / "run", **settings
        ).stderr
        quantities = json.loads((tmp_path / "run" / "summary.json").read_text())["quantities"]
        return next(v["estimate"] for k, v in quantities.items() if k.startswith("b0[")), "tracing" in log

    assert b0(0.3) == (pytest.approx(646.7, abs=0.05), True)  # the paper's models A and B
    shutil.rmtree(saved)  # JAX's own cache stays
    assert b0(0.3) == (pytest.approx(646.7, abs=0.05), True)
    assert b0(0.1) == (pytest.approx(778.7, abs=0.05), False)
    for path in saved.iterdir():
        path.write_bytes(path.read_bytes()[:1000])
    assert b0(0.1) == (pytest.approx(778.7, abs=0.05), True)


def test_a_terminal_that_lacks_a_character_gets_no_traceback(tmp_path):
    done = python("-m", "jjm", "examples", "scampi/a", "--out", tmp_path / "año", PYTHONIOENCODING="ascii")
    assert "a\\xf1o" in done.stdout


def test_the_library_leaves_xlas_flags_alone():
    code = "import os, jjm.engine; print(repr(os.environ['XLA_FLAGS']))"
    assert python("-c", code, XLA_FLAGS="").stdout.strip() == "''"
