"""Timing whole processes, ours and the official program's."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile, mkdtemp
from typing import NamedTuple

# The official program on one core of a 2-core AMD EPYC, for runs that have no executable to time.
RECORDED_SECONDS = {"h1_1.07": 228.0}


class Timing(NamedTuple):
    seconds: float
    megabytes: float  # peak resident memory
    status: int
    output: str


def timed(
    command: Sequence[object], folder: Path, env: Mapping[str, str] | None = None, allow: Sequence[int] = (0,)
) -> Timing:
    """Run a process in a folder and wait for it. An exit status outside `allow` is an error."""
    environment = {key: value for key, value in os.environ.items() if key != "JJM_QUICK_COMPILE"}
    with TemporaryFile() as log:
        began = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), cwd=folder, env=environment | dict(env or {}), stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read().decode(errors="replace")
    if process.returncode not in allow:
        raise RuntimeError(f"{command} ended with status {process.returncode}:\n{output[-2000:]}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Timing(seconds, megabytes, process.returncode, output)


@dataclass
class Bench:
    """What every benchmark is given."""

    scratch: Path
    cases: Path  # holds config/ and input/ of the official cases
    jjms: Path | None  # the official executable
    small: bool  # a smoke test of the benchmark itself, whose figures mean nothing
    brief: bool = False  # of the official cases, h1_1.07 alone
    tmb: Path | None = None  # a copy of TMB's repository, for its examples
    build: Path | None = None  # where their compiled libraries are kept from run to run
    _official: dict[str, float | None] = field(default_factory=dict)

    @property
    def official_cases(self) -> tuple[str, ...]:
        return ("h1_1.07",) if self.brief else ("h1_1.07", "h2_1.07")

    def folder(self) -> Path:
        return Path(mkdtemp(dir=self.scratch))

    def case(self, name: str) -> Path:
        """A control file in a new folder of its own, with the data files beside it."""
        folder, control = self.folder(), self.cases / "config" / f"{name}.ctl"
        if not control.is_file():
            raise SystemExit(f"{control} is missing: pass --cases, a folder with config/ and input/")
        for path in (control, *(self.cases / "input").glob("*.dat")):
            shutil.copyfile(path, folder / path.name)
        return folder / control.name

    def python(self, *arguments: object, cache: Path, allow: Sequence[int] = (0,)) -> Timing:
        """Time Python with the given compile cache, which starts empty if it is new."""
        env = {"JAX_COMPILATION_CACHE_DIR": str(cache), "JJM_CACHE_DIR": str(cache)}
        env["PYTHONPATH"] = str(Path(__file__).parents[1])
        return timed([sys.executable, *arguments], self.scratch, env, allow)

    def jjm(self, *arguments: object, cache: Path, allow: Sequence[int] = (0,)) -> Timing:
        return self.python("-m", "jjm", *arguments, cache=cache, allow=allow)

    def official(self, control: Path, *flags: str) -> Timing:
        return timed([self.jjms, "-nox", "-ind", control.name, *flags], control.parent)

    def official_seconds(self, name: str) -> float | None:
        """One official fit with standard errors, timed once a run; else any recorded figure."""
        if name not in self._official:
            if self.jjms:
                seconds, megabytes, *_ = self.official(self.case(name))
                print(f"official program, {name}: {seconds:.1f} s, {megabytes:.0f} MB", flush=True)
                self._official[name] = seconds
            else:
                self._official[name] = recorded = RECORDED_SECONDS.get(name)
                baseline = f"the recorded {recorded:.0f} s, from another run" if recorded else "nothing"
                print(f"No official executable (--jjms), so {name} is compared with {baseline}.", flush=True)
        return self._official[name]
