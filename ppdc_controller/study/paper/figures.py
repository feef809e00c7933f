"""A drawing and a CSV for each figure."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ppdc_controller.study import plots
from ppdc_controller.study.paper.experiments import VM_MUS, VNFS, Scale
from ppdc_controller.study.paper.runner import Figures, Panel, Point

_FLOWS, _LENGTH, _HOUR = "VM pairs, l", "VNFs, n", "Hour"
_HOPS, _DELAY, _MOVES = "Cost (rate × hops)", "Cost (rate × ms)", "Migrations so far"
_RATE = "Mean rate of a flow"
_BARS = {"fmt": "none", "elinewidth": 0.5, "capsize": 1, "capthick": 0.5, "zorder": 1.9}

# Series that are one method under two names.
_SAME = {"Optimal, μ=10⁴": "Optimal", "mPareto, μ=10⁴": "mPareto"}


class _Layout(NamedTuple):
    """`panels` has each one's title and axis labels, row by row."""

    setting: str
    panels: dict[str, tuple[str, str, str]]


def write(figures: Figures, scale: Scale, out: Path, formats: Sequence[str] = ("png",)) -> None:
    for name in scale.figures:
        with (out / f"fig{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["panel", "series", *Point._fields])
            for letter, panel in figures[name].items():
                writer.writerows([letter, s, *p] for s, points in panel.items() for p in points)
    for name in scale.figures:  # after the numbers, which took the time
        for suffix in formats:
            _draw(name, figures[name], scale, out / f"fig{name}.{suffix}")


def _looks(scale: Scale) -> dict[str, plots.Style]:
    """Each series' label and style, in every figure. Variants share a marker and a colour."""

    def look(method: int, dashes: int, **more: Any) -> plots.Style:
        return plots.style(method) | {"linestyle": plots.style(dashes)["linestyle"], **more}

    def small(method: int, dashes: int) -> plots.Style:
        return look(method, dashes, markerfacecolor=plots.style(method)["color"], markersize=2.6)

    looks = {
        "Optimal": look(0, 0, markersize=6.2),  # it rings the markers that coincide with it
        "Optimal, μ=10⁵": small(0, 3) | {"markersize": 2},
        "2 × Optimal": look(0, 3, marker=""),
        "DP": look(1, 1),
        "DP-Stroll": look(1, 1),
        "PrimalDual": look(4, 2, markersize=3.4),
        "Steering, alone": look(2, 2),
        "Steering, neighbour-aware": small(2, 3),
        "Greedy, alone": look(3, 4),
        "Greedy, neighbour-aware": small(3, 1),
        "mPareto": look(1, 2),
        "mPareto, μ=10⁵": small(1, 4) | {"markersize": 1.5},
        "NoMigration": look(5, 1),
        "East": look(0, 0),
        "West": look(1, 1),
    }
    for method, name, (marker, other) in ((2, "PLAN", "<+"), (3, "MCF", ">d")):
        plain, filled, cheapest = (f"{name}, {mu}" for mu in VM_MUS)
        looks[plain] = look(method, 3, marker=marker)
        looks[filled] = small(method, 4) | {"marker": marker}
        looks[cheapest] = look(method, 1 if name == "PLAN" else 0, marker=other, markersize=4.5)
    looks = {name: each | {"label": name} for name, each in looks.items()}
    short = [each.name.rpartition(":")[2].strip("_") for each in scale.contenders]
    for index, (each, name) in enumerate(zip(scale.contenders, short, strict=True)):
        colour = plots.style(4 + 2 * (index % 2))["color"]
        looks[each.name] = {
            "label": name if short.count(name) == 1 and name not in looks else each.name,
            "color": colour,
            "marker": "*PXph"[index % 5],
            "markersize": 5.5 if index % 5 == 0 else 4,
            "linestyle": plots.style(index + index // 5)["linestyle"],
            "linewidth": 1.4,
            "zorder": 1.95,  # so that it hides no thinner line
        }
    return looks


def _draw(name: str, panels: dict[str, Panel], scale: Scale, path: Path) -> None:
    """Panels that stand side by side have one scale."""
    setting, layout = _layouts(scale)[name]
    columns, looks = 2 if len(layout) > 2 else 1, _looks(scale)
    with plots.figure(path, len(layout) // columns, columns, sharey="row") as all_axes:
        shown = {_SAME.get(series, series) for letter in layout for series in panels[letter]}
        for series in (each for each in looks if each in shown):  # the order of the legend
            all_axes[0].plot([], [], **looks[series])
        for axes, (letter, (title, xlabel, _)) in zip(all_axes, layout.items(), strict=True):
            if name == "6b":
                _fronts(axes, panels[letter])
            else:
                _lines(axes, panels[letter], looks, markers=16 // columns**2)
            axes.set(title=f"({letter}) {title}" if len(layout) > 1 else title, xlabel=xlabel)
            measured = sorted({point.x for line in panels[letter].values() for point in line})
            if name != "6b" and len(measured) <= 5:
                axes.set_xticks(measured)
            else:
                axes.xaxis.set_major_locator(plots.whole_numbers())
        for axes, (*_, ylabel) in list(zip(all_axes, layout.values(), strict=True))[::columns]:
            axes.set_ylabel(ylabel)
            top = axes.get_ylim()[1]
            if ylabel == _MOVES:
                plots.count_axis(axes, top)
            else:
                axes.set_ylim(-0.03 * top, 1.03 * top)
        runs = f"{scale.runs} runs" if scale.runs > 1 else "one run"
        if scale.runs > 1 and name != "6b":
            runs = f"means of {runs}, with 95% intervals"
        all_axes[0].figure.supxlabel(f"{setting}; {runs}", fontsize="medium")


def _layouts(scale: Scale) -> dict[str, _Layout]:
    small, large = f"k={scale.small_k}", f"k={scale.large_k}"
    n, flows = f"n={VNFS}", f"l={scale.flows[-1]}"
    day = {}
    for row, (xlabel, ylabel) in enumerate(
        [
            (f"{_HOUR} ({flows}, {n})", "Cost in the hour"),
            (f"{_HOUR} ({flows}, {n})", _MOVES),
            (f"{_FLOWS} ({n})", "Cost of the day"),
            (f"{_LENGTH} ({flows})", "Cost of the day"),
        ]
    ):
        for letters, start in (("abcd", "random"), ("efgh", "good")):
            day[letters[row]] = (f"{start} start", xlabel, ylabel)
    fronts = ("mPareto's frontiers", "Migration cost (μ × hops)", "Traffic cost (rate × hops)")
    return {
        "6b": _Layout(f"{large}, {flows}, {n}, μ=200", {"a": fronts}),
        "7": _Layout(small, {"a": ("One flow", _LENGTH, _HOPS)}),
        "8": _Layout(
            flows,
            {
                "a": ("Eq. 9 as printed", _HOUR, _RATE),
                "b": ("Eq. 9 with a floor of 0.2", _HOUR, _RATE),
            },
        ),
        "9": _Layout(small, {"a": (n, _FLOWS, _HOPS), "b": (flows, _LENGTH, _HOPS)}),
        "10": _Layout(
            small,
            {
                "a": ("delays of 1 to 2 ms", f"{_FLOWS} ({n})", _DELAY),
                "b": ("delays of 1 to 2 ms", f"{_LENGTH} ({flows})", _DELAY),
                "c": ("variance of 0.5", f"{_FLOWS} ({n})", _DELAY),
                "d": ("variance of 0.5", f"{_LENGTH} ({flows})", _DELAY),
            },
        ),
        "11": _Layout(f"Costs in rate × hops; a VNF's μ is 10⁴ unless given\n{large}", day),
    }


def _lines(axes: Any, panel: Panel, looks: dict[str, plots.Style], markers: int) -> None:
    for index, (series, points) in enumerate(panel.items()):
        x, mean, interval, _ = zip(*points, strict=True)
        look = looks[_SAME.get(series, series)]
        marked = plots.spaced(len(x), index, len(panel), markers)["markevery"]
        axes.plot(x, mean, markevery=marked, **look)
        if interval[0] is not None:  # at the markers alone, or the bars hide the lines
            axes.errorbar(x, mean, interval, errorevery=marked, ecolor=look["color"], **_BARS)


def _fronts(axes: Any, panel: Panel) -> None:
    """Runs have different stops, so they are drawn side by side and not averaged."""
    faint = {"color": "0.6", "linewidth": 0.7, "marker": ".", "zorder": 1.8}
    for index, (series, points) in enumerate(panel.items()):
        label = {0: series, 1: "other runs"}.get(index)
        x, cost, *_ = zip(*points, strict=True)
        axes.plot(x, cost, label=label, **(faint if index else plots.style(0)))
