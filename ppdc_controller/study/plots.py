"""One style for every figure: a journal's column wide, and legible in grey."""

import contextlib
import itertools
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

Style = dict[str, Any]

COLUMN = 3.4  # inches
_SETTINGS = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.4,
    "xtick.major.size": 2,
    "ytick.major.size": 2,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "lines.linewidth": 0.9,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "legend.frameon": False,
    "legend.handlelength": 3.2,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1,
    "legend.labelspacing": 0.3,
    "legend.borderpad": 0,
    "savefig.dpi": 300,
    "text.parse_math": False,  # users' names may have a $
}
_FILE_SETTINGS: dict[Any, Any] = {
    "pdf.fonttype": 42,  # TrueType: publishers refuse the default, Type 3
    "svg.hashsalt": "ppdc",  # or the ids are random
}
_UNDATED: dict[str, dict[str, Any]] = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_COLOURS = ("#000000", "#0072b2", "#c44e00", "#007f5c", "#aa4499", "#555555", "#886600")
_MARKERS = "os^vDx+*<>p"
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.3)), (0, (4, 1, 1, 1, 1, 1)))
_POLICIES = ("never", "history", "latest", "fixed", "present")


def style(index: int) -> Style:
    """Keywords of `plot` or `errorbar`. Hollow markers show lines that coincide.

    The first 55 differ without colour.
    """
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
    }


def styles(policies: Iterable[str]) -> dict[str, Style]:
    """A built-in policy looks the same in every figure, whatever it is compared with."""
    spare = itertools.count(len(_POLICIES))
    places = {name: index for index, name in enumerate(_POLICIES)}
    found = {}
    for label in policies:
        name = label.partition(" (")[0]  # a remark may follow
        found[label] = style(places.pop(name) if name in places else next(spare))
    return found


def spaced(points: int, index: int, lines: int, markers: int = 8) -> Style:
    """About `markers` on a line, out of step with those of the other lines."""
    every = max(1, round(points / markers))
    return {"markevery": (index * every // lines if every > lines else index % every, every)}


@contextlib.contextmanager
def figure(path: Path, rows: int = 1, columns: int = 1, **shared: Any) -> Iterator[list[Any]]:
    """Yields the axes row by row, then adds a legend of what has a label, and saves.

    The suffix of `path` is the format. The same data give the same bytes, whatever the user's
    matplotlibrc says. `shared` is `sharex` or `sharey`.
    """
    with matplotlib.style.context(["default", _SETTINGS]):
        height = rows * (1.9 if rows == 1 else 1.65)
        drawing = Figure((COLUMN, height), layout="constrained")
        panels = list(drawing.subplots(rows, columns, squeeze=False, **shared).flat)
        yield panels
        for axes in panels:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "linear" and axis.get_view_interval()[1] >= 1e4:
                    axis.set_major_formatter(EngFormatter(sep=""))
        _add_legend(drawing)
        save(drawing, path)


def save(drawing: Figure, path: Path) -> None:
    """With fonts that publishers accept, and without a date."""
    with matplotlib.rc_context(_FILE_SETTINGS):
        drawing.savefig(path, metadata=_UNDATED.get(path.suffix.lower()))


def count_axis(axes: Any, most: float) -> None:
    """A y axis for moves: VMs move by the thousand, and VNFs by the few."""
    if most > 100:
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.set_ylim(-0.3, 2 * most)
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    else:
        axes.set_ylim(-0.05 * max(1, most), 1.05 * max(1, most))
        axes.yaxis.set_major_locator(whole_numbers())


def whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def _add_legend(drawing: Figure) -> None:
    """Above the panels, in as many columns as fit. The figure grows to make room for it."""
    entries: dict[str, Any] = {}
    for axes in drawing.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return
    labels = [textwrap.fill(label, 42) for label in entries]
    for columns in range(min(4, len(labels)), 0, -1):
        legend = drawing.legend(entries.values(), labels, loc="outside upper center", ncols=columns)
        box = legend.get_window_extent()
        width, height = box.width / drawing.dpi, box.height / drawing.dpi
        if width <= COLUMN - 0.1 or columns == 1:
            drawing.set_figheight(drawing.get_figheight() + height + 0.1)
            return
        legend.remove()
