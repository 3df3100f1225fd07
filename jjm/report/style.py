"""The look that all plots share. Series differ by line, marker or lightness, never by hue alone."""

from collections.abc import Iterable, Mapping, Sequence
from io import BytesIO
from textwrap import fill
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patheffects import withStroke
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator

# Paul Tol's schemes for colour-blind readers.
DARK, PALE, RED, GOLD, GREY, FAINT = "#004488", "#b7d0e8", "#bb5566", "#ddaa33", "#666666", "#d9d9d9"
_COLOURS = (DARK, RED, "#117733", "#997700", "#000000", "#3399cc", "#aa4499", "#777777")
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.3)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 1.5)))
_MARKERS = "osD^vP<>X"
_FILLS = (DARK, GOLD, RED, PALE, "#117733", FAINT)
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\")

SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a `$` in a fleet's name is text
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#444444",
    "axes.xmargin": 0.02,
    "axes.formatter.use_mathtext": False,
    "figure.constrained_layout.use": False,
    "figure.autolayout": False,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
}
REFERENCE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": (0, (4, 3)), "zorder": 1.5}
DPI = 130
MOST_PANELS = 48
MOST_KEYS = 30
_CHARACTER = 0.074  # inches


class Figure(matplotlib.figure.Figure):
    """A figure that shows in a notebook without pyplot.

    Margins are fixed, in inches, since an automatic layout of many panels takes longer than a fit.
    """

    def draw(self, renderer: RendererBase) -> None:
        with matplotlib.rc_context(SETTINGS):  # ticks are made only now
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=DPI, metadata={"Software": None})
        return image.getvalue()

    def make_room(self, *, above: float = 0.0, below: float = 0.0) -> None:
        """Grow by some inches, leaving the panels their size."""
        height, edges = self.get_figheight(), self.subplotpars
        total = height + above + below
        self.set_figheight(total)
        self.subplots_adjust(
            bottom=(edges.bottom * height + below) / total, top=(edges.top * height + below) / total
        )
        for legend in self.legends:
            legend.set_bbox_to_anchor((0.5, 0.0))

    def key(self, entries: Mapping[str, Any] | None = None) -> None:
        """A legend below the panels: by default of all that they have labelled."""
        if entries is None:
            entries = {
                name: handle
                for panel in self.axes
                for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
            }
        labels = [f" {shortened(label, 70)}" for label in entries]  # matplotlib hides what begins with "_"
        if not labels:
            return
        handles = list(entries.values())[:MOST_KEYS]
        if len(labels) > MOST_KEYS:
            labels[MOST_KEYS - 1 :] = [f"{labels[MOST_KEYS - 1]} (and {len(labels) - MOST_KEYS} more)"]
        widths = [0.65 + _CHARACTER * len(label) for label in labels]
        room = self.get_figwidth()
        rows = 1 if sum(widths) < room else -(-len(labels) // max(int(room / max(widths)), 1))
        self.make_room(below=0.1 + 0.19 * rows)
        layout = {"ncols": -(-len(labels) // rows), "handlelength": 2.6, "handletextpad": 0.3}
        self.legend(handles, labels, loc="lower center", columnspacing=1.4, borderaxespad=0.2, **layout)

    def warn(self, text: str) -> None:
        """A caveat above the panels, which stays with the picture wherever it is pasted."""
        text = fill(
            "\n".join([*(each.get_text() for each in self.texts), text]), int(self.get_figwidth() * 12)
        )
        for earlier in list(self.texts):
            earlier.remove()
        self.make_room(above=0.1 + 0.16 * (text.count("\n") + 1))
        top = 1 - 0.06 / self.get_figheight()
        self.text(0.5, top, text, ha="center", va="top", color="#aa1133", weight="bold")


class _Numbers(Formatter):
    """Thousands are grouped, and there is no offset in a corner to overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        largest = np.abs(self.axis.get_view_interval()).max()  # type: ignore[union-attr]
        x = 0.0 if abs(x) < 1e-12 * largest else x
        if x and not 1e-3 <= largest < 1e7:
            digits, power = f"{x:.4e}".split("e")
            return f"{float(digits):g}e{int(power)}".replace("-", "−")
        return f"{x:,.9g}".replace("-", "−")


def panels(
    count: int,
    across: int = 3,
    *,
    width: float = 9.0,
    height: float = 2.5,
    left: float = 1.0,
    right: float = 0.15,
    below: float = 0.5,
    indent: float = 0.0,
) -> tuple[Figure, list[Axes]]:
    """`count` panels, each `height` inches with its margins. `indent` is room before the first column."""
    shown = min(count, MOST_PANELS)
    down = -(-shown // across)
    across, above = -(-shown // down), 0.32
    figure, cell = Figure(figsize=(width, height * down)), (width - indent) / across
    figure.subplots_adjust(
        left=(indent + left) / width,
        right=1 - right / width,
        bottom=below / height / down,
        top=1 - above / height / down,
        wspace=cell / (cell - left - right) - 1,
        hspace=height / (height - below - above) - 1,
    )
    made = [figure.add_subplot(down, across, i + 1) for i in range(shown)]
    for panel in made:
        for axis, inches in ((panel.xaxis, (cell - left) / 0.7), (panel.yaxis, (height - 0.8) / 0.35)):
            axis.set_major_locator(MaxNLocator(int(np.clip(inches, 3, 7)), steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(_Numbers())
    if shown < count:
        figure.warn(f"Only the first {shown} of {count} panels are drawn.")
    return figure, made


def grid(count: int, **sizes: Any) -> tuple[Figure, list[Axes]]:
    """Panels of one kind: the fewer, the larger."""
    usual = {"width": 6.5, "height": 3.6} if count == 1 else {"height": 3.0 if count == 2 else 2.4}
    return panels(count, 2 if count == 4 else 3, **usual | sizes)


def inches(panel: Axes) -> tuple[float, float]:
    box, size = panel.get_position(), panel.figure.get_size_inches()  # type: ignore[union-attr]
    return box.width * size[0], box.height * size[1]


def shortened(text: Any, most: int) -> str:
    text = " ".join(str(text).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def label(panel: Axes, title: str = "", x: str = "", y: str = "", *, note: str = "") -> None:
    """`note` is a figure or two at the right of the title."""
    width, height = inches(panel)
    panel.set_title(shortened(title, max(int((width - 0.068 * len(note)) / 0.083) + 1, 12)))
    if note:
        panel.set_title(note, loc="right", weight="normal", size=8.5, color="#444444")
    room = max(int(height / 0.062), 16)
    y = (
        y
        if len(y) <= room
        else "\n".join(fill(part, room + 4) for part in y.replace(" (", "\n(").split("\n"))
    )
    panel.set(xlabel=shortened(x, int((width + 0.6) / 0.068)), ylabel=y)


def name_point(panel: Axes, text: str, x: float, y: float, **look: Any) -> None:
    """Beside a point, on the side that has room, and readable over lines."""
    left, right = panel.dataLim.intervalx
    side = -1 if x > left + 0.9 * (right - left) else 1
    look |= {
        "ha": "left" if side > 0 else "right",
        "path_effects": [withStroke(linewidth=2, foreground="white")],
    }
    panel.annotate(text, (x, y), (4 * side, 5), textcoords="offset points", size=8, zorder=5, **look)


def whole_numbers(panel: Axes, axis: str = "x") -> None:
    """For years and ages."""
    room = inches(panel)[0] / 0.39 if axis == "x" else inches(panel)[1] / 0.25
    ticks = MaxNLocator(int(np.clip(room, 4, 12)), integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    getattr(panel, f"{axis}axis").set(major_locator=ticks, major_formatter="{x:.0f}")


def log_scale(panel: Axes) -> None:
    """A logarithmic y axis with plain numbers."""
    panel.set_yscale("log")
    panel.yaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:,.9g}", minor_formatter="")


def from_zero(panel: Axes, *, estimates: Iterable[Any] = ()) -> None:
    """Start the y axis at zero if nothing lies below, and let no vast interval flatten `estimates`."""
    low, high = panel.dataLim.intervaly
    values = np.concatenate([np.zeros(1), *map(np.ravel, estimates)])
    if (largest := values[np.isfinite(values)].max()) > 0:
        high = min(high, 3 * largest)
    if low >= 0 and 0 < high < np.inf:
        panel.set_ylim(0, 1.06 * high)


def line(number: int, *, marked: bool = False) -> dict[str, Any]:
    """The style of the n-th of several series."""
    style = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}
    return style | ({"marker": _MARKERS[number % len(_MARKERS)]} if marked else {})


def area(number: int) -> dict[str, Any]:
    """The style of the n-th layer of a stack. Neighbours alternate between dark and light."""
    hatch = _HATCHES[number // len(_FILLS) % len(_HATCHES)]
    return {"facecolor": _FILLS[number % len(_FILLS)], "hatch": hatch, "edgecolor": "white", "linewidth": 0}


def shades(count: int) -> Sequence[Any]:
    """Colours for an ordered set, from dark to light."""
    return list(matplotlib.colormaps["viridis"](np.linspace(0.2, 0.85, count)))
