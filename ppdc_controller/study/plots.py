"""One style for every figure. Markers and dashes tell the lines apart, also in black and white."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppdc_controller.study.simulation import Result

_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#aa4499", "#666666", "#997700")
_MARKERS = "os^vDxP*"
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))


def style(index: int) -> dict[str, Any]:
    """Keywords of `plot` or `errorbar` for a series. Hollow markers show lines that coincide."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
        "linewidth": 1.3,
    }


def figure(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Any]]:
    """A figure that needs no display, and its axes row by row. Save it with `savefig`."""
    drawing = Figure((6.4 * columns, 3.8 * rows), dpi=130, layout="constrained")
    axes = list(drawing.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(color="0.9")
    return drawing, axes


def over_time(results: Mapping[str, Result], path: Path) -> None:
    drawing, (cost, moves) = figure(rows=2)
    for index, (label, result) in enumerate(results.items()):
        line = {**style(index), "markevery": max(1, len(result.moves) // 24)}
        cost.plot(result.communication + result.migration, label=label, **line)
        moves.plot(result.moves.cumsum(), **line)
    cost.set(xlabel="Step", ylabel="Communication + migration cost")
    cost.set_ylim(bottom=0, top=cost.get_ylim()[1] * 1.04)
    moves.set(xlabel="Step", ylabel="Migrations so far")
    most = max(int(result.moves.sum()) for result in results.values())
    if most > 100:  # VMs move by the hundred, VNFs by the few
        moves.set_yscale("symlog", linthresh=1)
        moves.set_ylim(-0.2, 2 * most)
    else:
        moves.set_ylim(-0.05 * max(1, most), 1.05 * max(1, most))
        moves.yaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (cost, moves):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    drawing.legend(loc="outside upper center", ncols=2, fontsize=8, handlelength=4, frameon=False)
    drawing.savefig(path)
