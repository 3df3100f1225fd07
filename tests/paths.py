"""Files that tests in several folders read."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SMALL_CTL = ROOT / "tests" / "io" / "formats" / "jjm" / "small.ctl"
