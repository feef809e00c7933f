"""A PNG and a CSV for each figure."""

import csv
from pathlib import Path
from typing import Any

from ppdc_controller.study import plots
from ppdc_controller.study.paper.experiments import VNFS, Scale
from ppdc_controller.study.paper.runner import Figures, Panel, Point

_Labels = tuple[str, str, str]  # of a panel: its title, x and y

_FLOWS, _LENGTH, _HOUR = "VM pairs, l", "VNFs, n", "Hour"
_HOPS, _DELAY, _MOVES = "Cost (rate × hops)", "Cost (rate × ms)", "Migrations so far"
_RATE = "Mean rate of a flow"


def write(figures: Figures, scale: Scale, out: Path) -> None:
    for name, layout in _layouts(scale).items():
        panels = figures[name]
        with (out / f"fig{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["panel", "series", *Point._fields])
            for letter, panel in panels.items():
                writer.writerows([letter, s, *p] for s, points in panel.items() for p in points)
        _draw(name, panels, layout, out / f"fig{name}.png")


def _draw(name: str, panels: dict[str, Panel], layout: dict[str, _Labels], path: Path) -> None:
    """Where a figure has two variants of a panel, they stand side by side on one scale."""
    columns = 2 if len(layout) > 2 else 1
    with plots.figure(path, len(layout) // columns, columns, sharey="row") as all_axes:
        for axes, (letter, (title, xlabel, ylabel)) in zip(all_axes, layout.items(), strict=True):
            (_fronts if name == "6b" else _lines)(axes, panels[letter])
            axes.set(title=f"({letter}) {title}" if len(layout) > 1 else title, xlabel=xlabel)
            axes.xaxis.set_major_locator(plots.whole_numbers())
        for axes, (*_, ylabel) in list(zip(all_axes, layout.values(), strict=True))[::columns]:
            axes.set_ylabel(ylabel)
            top = axes.get_ylim()[1]
            if ylabel == _MOVES:
                plots.count_axis(axes, top)
            else:
                axes.set_ylim(0, 1.03 * top)


def _layouts(scale: Scale) -> dict[str, dict[str, _Labels]]:
    """Each figure's panels, row by row, with title and axis labels."""
    small, large = f"k={scale.small_k}", f"k={scale.large_k}"
    n, flows = f"n={VNFS}", f"l={scale.flows[-1]}"
    day = {}
    for row, (sizes, xlabel, ylabel) in enumerate(
        [
            (f"{flows}, {n}", _HOUR, "Cost in the hour (rate × hops)"),
            (f"{flows}, {n}", _HOUR, _MOVES),
            (n, _FLOWS, "Cost of the day (rate × hops)"),
            (flows, _LENGTH, "Cost of the day (rate × hops)"),
        ]
    ):
        for letters, start in (("abcd", "random"), ("efgh", "good")):
            day[letters[row]] = (f"{start} start, {large}, {sizes}", xlabel, ylabel)
    return {
        "6b": {
            "a": (
                f"mPareto's frontiers, {large}, {n}, μ=200",
                "Migration cost (μ × hops)",
                "Communication cost (rate × hops)",
            )
        },
        "7": {"a": (f"one flow, {small}", _LENGTH, _HOPS)},
        "8": {
            "a": ("Eq. 9 as printed", _HOUR, _RATE),
            "b": ("Eq. 9 with a floor of 0.2", _HOUR, _RATE),
        },
        "9": {"a": (f"{small}, {n}", _FLOWS, _HOPS), "b": (f"{small}, {flows}", _LENGTH, _HOPS)},
        "10": {
            "a": (f"delays of 1 to 2 ms, {small}, {n}", _FLOWS, _DELAY),
            "b": (f"delays of 1 to 2 ms, {small}, {flows}", _LENGTH, _DELAY),
            "c": (f"delays of variance 0.5, {small}, {n}", _FLOWS, _DELAY),
            "d": (f"delays of variance 0.5, {small}, {flows}", _LENGTH, _DELAY),
        },
        "11": day,
    }


def _lines(axes: Any, panel: Panel) -> None:
    for index, (series, points) in enumerate(panel.items()):
        x, mean, interval, _ = zip(*points, strict=True)
        errors = [each or 0.0 for each in interval]
        bars = axes.errorbar(x, mean, errors, capsize=2, elinewidth=0.7, **plots.style(index))
        bars.lines[0].set_label(series)  # the line alone, so that the legend shows its marker


def _fronts(axes: Any, panel: Panel) -> None:
    """Runs have different stops, so they are drawn side by side and not averaged."""
    faint = {"color": "0.7", "linewidth": 0.7, "marker": ".", "zorder": 1.8}
    for index, (series, points) in enumerate(panel.items()):
        label = {0: series, 1: "other runs"}.get(index)
        x, cost, *_ = zip(*points, strict=True)
        axes.plot(x, cost, label=label, **(faint if index else plots.style(0)))
