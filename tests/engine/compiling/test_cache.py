"""The cache of compiled programs: its switches, its privacy, its size and its repair."""

import os
import sys
import zlib

import jax
import jax.numpy as jnp
import platformdirs
import pytest

from jjm import InputWarning
from jjm.engine.compiling import cache, saved_programs


@pytest.fixture
def configure():
    """Change JAX's settings for one test."""
    before = {}

    def change(name, value):
        before.setdefault(name, getattr(jax.config, name))
        jax.config.update(name, value)

    yield change
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def command(tmp_path, monkeypatch, configure):
    """The settings of the `jjm` command, with a private cache."""
    monkeypatch.setenv("JJM_SAVED_PROGRAMS", str(os.getpid()))
    monkeypatch.delenv("JJM_CACHE_DIR", raising=False)
    configure("jax_enable_compilation_cache", True)
    configure("jax_compilation_cache_dir", str(tmp_path))
    assert saved_programs.path_for("a program").parent == tmp_path / cache.SAVED
    return tmp_path


def test_either_switch_turns_saved_programs_off(command, monkeypatch, configure):
    monkeypatch.setenv("JJM_CACHE_DIR", "")
    assert saved_programs.path_for("a program") is None
    monkeypatch.delenv("JJM_CACHE_DIR")
    configure("jax_enable_compilation_cache", False)
    assert saved_programs.path_for("a program") is None


def test_a_named_folder_need_not_exist_yet(command, configure):
    configure("jax_compilation_cache_dir", str(command / "new" / "cache"))
    assert saved_programs.path_for("a program").parent == command / "new" / "cache" / cache.SAVED


@pytest.mark.parametrize("mode", [0o777, 0o770])
@pytest.mark.parametrize("folder", [".", cache.SAVED])
def test_nothing_is_unpickled_from_a_folder_that_others_can_write_to(command, folder, mode):
    (command / folder).chmod(mode)
    assert saved_programs.path_for("a program") is None


def test_a_saved_program_that_calls_lapack_is_loaded_only_if_private_and_whole(command):
    path, matrix, device = saved_programs.path_for("a factor"), 4 * jnp.eye(2), jax.devices()[0]
    saved_programs.save(path, jax.jit(saved_programs.unseen(jnp.linalg.cholesky)).lower(matrix).compile())
    assert saved_programs.load(path, (matrix,), device)(matrix).tolist() == [[2, 0], [0, 2]]
    path.chmod(0o666)
    assert saved_programs.load(path, (matrix,), device) is None
    path.chmod(0o600)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert saved_programs.load(path, (matrix,), device) is None


def test_another_processor_has_other_programs(command, monkeypatch):
    here = saved_programs.path_for("a program")
    monkeypatch.setattr(saved_programs, "_processor", lambda: "sse2")
    monkeypatch.setattr(saved_programs, "_environment", saved_programs._environment.__wrapped__)
    assert saved_programs.path_for("a program") != here


def test_a_shared_or_impossible_folder_is_not_used(tmp_path, monkeypatch, configure):
    configure("jax_compilation_cache_dir", None)
    tmp_path.chmod(0o777)
    monkeypatch.setenv("JJM_CACHE_DIR", str(tmp_path))
    with pytest.warns(InputWarning, match="others can write"):
        cache.set_up()
    (tmp_path / "file").touch()
    monkeypatch.setenv("JJM_CACHE_DIR", str(tmp_path / "file" / "cache"))
    cache.set_up()
    assert jax.config.jax_compilation_cache_dir is None


def test_an_entry_that_is_torn_after_it_was_checked_goes(tmp_path):
    whole = zlib.compress(os.urandom(5000))
    for name in ("jit_a-cache", "jit_b-cache", "jit_c-cache", "notes.txt"):
        (tmp_path / name).write_bytes(whole)
    cache.tidy(tmp_path)
    (tmp_path / "jit_b-cache").write_bytes(whole[:1000])
    (tmp_path / "jit_c-cache").write_bytes(b"")
    cache.tidy(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["jit_a-cache", "notes.txt"]


def test_the_least_recently_used_programs_go_first(tmp_path):
    (tmp_path / cache.SAVED).mkdir()
    paths = [tmp_path / name for name in ("notes.txt", "jit_a-cache", f"{cache.SAVED}/b", "jit_c-cache")]
    for age, path in enumerate(paths):
        path.write_bytes(zlib.compress(os.urandom(1000)))
        os.utime(path, (1e9 + age, 1e9))
    cache.tidy(tmp_path, most_bytes=2500)
    assert [path.exists() for path in paths] == [True, False, True, True]


def test_a_library_that_writes_to_a_read_only_home_is_imported(tmp_path, monkeypatch):
    (tmp_path / "stamping.py").write_text(
        "import pathlib, platformdirs\npathlib.Path(platformdirs.user_cache_dir('x'), 'stamp').touch()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda *_: tmp_path / "stamping.py")
    assert cache.imported_without_a_home("stamping").__name__ == "stamping"
    assert platformdirs.user_cache_dir() == tmp_path / "stamping.py"
    del sys.modules["stamping"]
