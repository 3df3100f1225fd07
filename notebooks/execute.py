"""Run the notebooks and store them with their outputs: `make notebooks`."""

import re
import sys
from base64 import b64decode, b64encode
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDEST = 820  # pixels
COLOURS = 48
# A warning begins with the file that raised it, whose path is of this machine alone.
_WARNING = re.compile(r"^\S*[/\\]\S*\.py:\d+: (\w*Warning: .*)\n(?:  .*\n)?", re.MULTILINE)


def smaller(png: str) -> str:
    image = Image.open(BytesIO(b64decode(png))).convert("RGB")
    image.thumbnail((WIDEST, image.height))
    packed = BytesIO()
    image.quantize(COLOURS, dither=Image.Dither.NONE).save(packed, "png", optimize=True)
    return b64encode(packed.getvalue()).decode()


def execute(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=1800, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:  # a note on progress bars, which depends on what else is installed
        cell.outputs = [output for output in cell.outputs if "TqdmWarning" not in output.get("text", "")]
    for output in (output for cell in cells for output in cell.outputs):
        if "text" in output:
            output.text = _WARNING.sub(r"\1\n", output.text)
        if "image/png" in output.get("data", ()):
            output.data["image/png"] = smaller(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(name, flush=True)
        execute(Path(name))
