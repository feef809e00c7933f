"""The paper's claims beside what was measured. A percentage compares the means of the runs."""

from collections.abc import Iterator

import numpy as np

from ppdc_controller.study.paper.experiments import MUS, STARTS, VM_MUS, Scale
from ppdc_controller.study.paper.runner import Figures, Panel

_Claim = tuple[str, str, dict[str, str]]  # what, the paper's figure, and ours by case

_STARTS = {"random": "random start", "first": "good start"}


def render(figures: Figures, scale: Scale, unproved: int) -> str:
    """Markdown, with one row a claim."""
    claims = [*_claims(figures), *_contender_claims(figures, scale)]
    rows = [
        f"| {claim} | {claimed} | {'; '.join(f'{how}: {what}' for how, what in found.items())} |"
        for claim, claimed, found in claims
    ]
    lines = [
        f"{scale.runs} run{'s' * (scale.runs > 1)} on fat-trees of k={scale.small_k} and "
        f"k={scale.large_k}. Searches of Optimal that were not proved: {unproved}."
    ]
    if rows:
        lines += [
            "A range spans the points of a panel; a negative figure has the opposite sense.",
            "",
            "| Claim | Paper | Measured |",
            "| --- | --- | --- |",
            *rows,
        ]
    return "\n".join(lines) + "\n"


def _claims(figures: Figures) -> Iterator[_Claim]:
    if "6b" in figures:
        fronts = figures["6b"]["a"]
        falling = sum(bool((np.diff(_means(fronts, run)) < 0).all()) for run in fronts)
        found = {"runs": f"{falling} of {len(fronts)}"}
        yield "Fig. 6(b): C_a falls at every frontier", "yes", found
    if "7" in figures:
        one = figures["7"]["a"]
        excess = {name: _excess(one, name, "Optimal") for name in ("DP-Stroll", "PrimalDual")}
        excess["DP-Stroll, mean over n"] = [float(np.mean(excess["DP-Stroll"]))]
        yield "Fig. 7: DP-Stroll above Optimal", "8%", {k: _span(v) for k, v in excess.items()}
    if "9" in figures or "10" in figures:
        yield from _placement_claims(figures)
    if "11" in figures:
        yield from _migration_claims(figures["11"])


def _networks(figures: Figures) -> dict[str, list[Panel]]:
    """Of Figs. 9 and 10, each with its panel by l and its panel by n."""
    return {
        network: [figures[name][letter] for letter in letters]
        for network, name, letters in (
            ("unweighted", "9", "ab"),
            ("delays 1 to 2", "10", "ab"),
            ("variance 0.5", "10", "cd"),
        )
        if name in figures
    }


def _placement_claims(figures: Figures) -> Iterator[_Claim]:
    networks, names = _networks(figures), ", ".join(n for n in ("9", "10") if n in figures)
    found = {
        f"{network}, by {axis}": _span(_excess(panel, "DP", "Optimal"))
        for network, panels in networks.items()
        for axis, panel in zip("ln", panels, strict=True)
    }
    yield f"Fig. {names}: DP above Optimal", "6% to 16%", found
    found = {}
    for reading in ("alone", "neighbour-aware"):
        rivals = [f"{name}, {reading}" for name in ("Steering", "Greedy")]
        for network, panels in networks.items():
            savings = [-each for p in panels for r in rivals for each in _excess(p, "DP", r)]
            found[f"{reading}, {network}"] = _span(savings)
    yield f"Fig. {names}: DP below Steering and Greedy", "56% to 64%", found


def _contender_claims(figures: Figures, scale: Scale) -> Iterator[_Claim]:
    cases = {name: (panels, "Optimal") for name, panels in _networks(figures).items()}
    if "7" in figures:
        cases = {"one flow": ([figures["7"]["a"]], "Optimal"), **cases}
    if "11" in figures:
        for key, (_, _, by_flows, _) in STARTS.items():
            cases[f"a day, {_STARTS[key]}"] = [figures["11"][by_flows]], "Optimal, μ=10⁴"
    for name in (each.name for each in scale.contenders):
        found = {
            case: _span([each for panel in panels for each in _excess(panel, name, best)])
            for case, (panels, best) in cases.items()
            if name in panels[0]
        }
        yield f"{name} above Optimal", "", found


def _migration_claims(day: dict[str, Panel]) -> Iterator[_Claim]:
    near, vms, counts, cheaper, staying = {}, {}, {}, {}, {}
    for key, (cost, moves, by_flows, by_length) in STARTS.items():
        start, flows, floored = _STARTS[key], day[by_flows], day[f"{by_length}-floor"]
        near[start] = _span(
            [each for mu in MUS for each in _excess(flows, f"mPareto, {mu}", f"Optimal, {mu}")]
        )
        low, high = (f"mPareto, {mu}" for mu in MUS)
        cheaper[start] = _span([-each for each in _excess(flows, low, high)])
        total = {name: sum(_means(day[cost], name)) for name in day[cost]}
        moved = {name: _means(day[moves], name)[-1] for name in day[moves]}
        counts[f"{start}, mPareto"] = f"{moved['mPareto']:.1f}"
        for mu in VM_MUS:
            rivals = [f"{name}, {mu}" for name in ("PLAN", "MCF")]
            savings = [_span([1 - total["mPareto"] / total[rival]]) for rival in rivals]
            vms[f"{start}, {mu}"] = " and ".join(savings)
            counts[f"{start}, {mu}"] = " and ".join(f"{moved[rival]:,.0f}" for rival in rivals)
        excess = _excess(day[by_length], "mPareto", "NoMigration")
        excess += _excess(flows, low, "NoMigration") + _excess(flows, high, "NoMigration")
        staying[start] = _span([-each for each in excess])
        staying[f"{start}, τ floor"] = _span([-_excess(floored, "mPareto", "NoMigration")[0]])
    yield "Fig. 11: mPareto above Optimal", "5% to 10%", near
    yield "Fig. 11: mPareto below PLAN and MCF", "52% to 63%", vms
    yield "Fig. 11: moves a day of mPareto, and of PLAN and MCF", "far fewer for mPareto", counts
    yield "Fig. 11: mPareto at μ=10⁴ below μ=10⁵", "slightly", cheaper
    yield "Fig. 11: mPareto below NoMigration", "up to 73%", staying


def _means(panel: Panel, series: str) -> list[float]:
    return [point.mean for point in panel[series]]


def _excess(panel: Panel, series: str, base: str) -> list[float]:
    return [a / b - 1 for a, b in zip(_means(panel, series), _means(panel, base), strict=True)]


def _span(fractions: list[float]) -> str:
    # Adding 0.0 turns a rounded -0.0 into 0.0.
    low, high = (f"{round(100 * f, 1) + 0.0}%" for f in (min(fractions), max(fractions)))
    return low if low == high else f"{low} to {high}"
