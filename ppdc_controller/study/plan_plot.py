"""A picture of a plan: the network, its link loads, the VNFs and their moves."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from ppdc_controller.api.layout import Drawing, Lost
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.usage import usage
from ppdc_controller.study import plots

_Places = Mapping[str, tuple[float, float]]

_KINDS = ".png", ".svg", ".pdf"
_MOST_NAMES = 60  # with more switches, only those that hold a VNF are named
_LONGEST = 30  # characters; a longer list of VNFs gives way to their count
_LOADS = ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 256)))
_VNF, _MOVE = "#d55e00", "#009e73"
_BACKDROP = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
_WAYS = [np.array([x, y]) for x in (1, -1, 0) for y in (0, 1, -1) if x or y]
_PLAIN: dict[str, Any] = {"parse_math": False}  # names may hold a $


def require_drawable(path: Path) -> None:
    """Asked before a search that may be long."""
    if path.suffix.lower() not in _KINDS:
        raise InputError(f"cannot draw {path}: its name must end in one of {', '.join(_KINDS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def save(drawing: Figure, path: Path) -> None:
    try:
        plots.save(drawing, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def draw(
    network: nx.Graph, coordinates: _Places, geographic: bool, problem: PlacementProblem, plan: Plan
) -> Figure:
    """`network` is the graph of the problem's fabric."""
    drawing = Figure((11, 7), dpi=130, layout="constrained")
    axes: Any = drawing.subplots()
    axes.set_axis_off()
    switches = network.subgraph(problem.fabric.switches)
    places, aspect = _places(network, switches, coordinates, geographic)
    axes.set_aspect(aspect, adjustable="datalim")

    loads = usage(problem, plan.placement, plan.assignment).link_loads()
    busier = {
        (a, b): max(loads.get((a, b), 0.0), loads.get((b, a), 0.0)) for a, b in switches.edges()
    }
    scale = Normalize(0, max(busier.values(), default=0) or 1)
    order = sorted(busier, key=busier.__getitem__)
    shares = [busier[link] / (scale.vmax or 1) for link in order]
    links = LineCollection(
        [[places[a], places[b]] for a, b in order],
        colors=[_LOADS(share) if share else "0.85" for share in shares],
        linewidths=[0.7 + 5 * share for share in shares],
        zorder=1,
    )
    axes.add_collection(links)
    label = "Load on a link, in its busier direction"
    drawing.colorbar(ScalarMappable(scale, _LOADS), ax=axes, label=label, shrink=0.6)

    few = len(places) <= _MOST_NAMES
    axes.scatter(*zip(*places.values(), strict=True), s=36 if few else 8, color="0.35", zorder=2)
    held = _held(plan)
    names = {name: label or name for name, label in switches.nodes(data="label")}
    below = {"xytext": (0, -6), "textcoords": "offset points", "va": "top", "ha": "center"}
    for switch in (each for each in places if few and each not in held):
        axes.annotate(names[switch], places[switch], fontsize=7, bbox=_BACKDROP, **below, **_PLAIN)
    _draw_vnfs(axes, places, plan)

    proof = "proved optimal" if plan.optimal else f"lower bound {plan.lower_bound:,.9g}"
    fullest = " -> ".join(names.get(end, end) for end in (plan.bottleneck or "").split(" -> "))
    peak = f"; {fullest} at {plan.max_utilization:.0%}" if plan.bottleneck else ""
    axes.set_title(f"Total cost {plan.total_cost:,.9g}, {proof}{peak}", **_PLAIN)
    if notes := _notes(problem, plan):
        axes.text(0, -0.04, notes, transform=axes.transAxes, va="top", fontsize=8, **_PLAIN)
    axes.margins(0.08)
    cores = _cores(problem, plan)
    labels = {at: f"{_few(held[at])} on {names[at]}{cores.get(at, '')}" for at in held}
    _label(axes, [(text, places[at]) for at, text in labels.items()])
    return drawing


def _few(vnfs: Sequence[str]) -> str:
    names = ", ".join(vnfs)
    return names if len(vnfs) == 1 or len(names) <= _LONGEST else f"{len(vnfs)} VNFs"


def _cores(problem: PlacementProblem, plan: Plan) -> dict[str, str]:
    limits = dict(zip(problem.fabric.switches, problem.cores().tolist(), strict=True))
    return {
        at: f"\n{used:.3g}" + f" of {limits[at]:g}" * math.isfinite(limits[at]) + " cores"
        for at, used in plan.cpu.items()
    }


def _notes(problem: PlacementProblem, plan: Plan) -> str:
    bounds = {c.name: f" of {1e3 * c.max_delay:g}" for c in problem.chains if c.max_delay}
    delays = [f"{name} {1e3 * s:.3g}{bounds.get(name, '')} ms" for name, s in plan.delays.items()]
    lists = {"Refused": [each.chain for each in plan.refused], "Worst delay": delays}
    lines = (f"{what}: {', '.join(items)}" for what, items in lists.items() if items)
    return "\n".join(textwrap.fill(line, 150, max_lines=8) for line in lines)


def _held(plan: Plan) -> dict[str, list[str]]:
    chains = len({slot.chain for slot in plan.placement}) > 1
    replicas = any(slot.replica for slot in plan.placement)
    held = defaultdict(list)
    for (chain, replica, vnf), switch in plan.placement.items():
        held[switch].append(f"{chain}/" * chains + f"{replica}/" * replicas + vnf)
    return held


def _label(axes: Any, labels: Sequence[tuple[str, tuple[float, float]]]) -> None:
    """Each goes to the first free spot, away from the other VNFs, which are often neighbours."""
    if not labels:
        return
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": _VNF, "alpha": 0.9}
    style = {"fontsize": 8, "bbox": box, "zorder": 6, "ha": "center", "va": "center", **_PLAIN}
    texts = [axes.annotate(*label, (0, 0), textcoords="offset points", **style) for label in labels]
    axes.figure.draw_without_rendering()
    axes.figure.set_layout_engine("none")
    point = axes.figure.dpi / 72  # in pixels
    centres = axes.transData.transform([at for _, at in labels])
    taken = [Bbox([at, at]).padded(6 * point) for at in centres]
    for text, at in zip(texts, centres, strict=True):
        own = text.get_window_extent().padded(3 * point)
        ways = sorted(_WAYS, key=lambda way: -way @ (at - centres.mean(axis=0)))
        shifts = [way * (own.size / 2 + gap * point) for gap in (7, 25, 50) for way in ways]
        shift = min(shifts, key=lambda each: own.translated(*each).count_overlaps(taken))
        taken.append(own.translated(*shift))
        text.xyann = tuple(shift / point)
        ends = axes.transData.inverted().transform([at, at + shift])
        axes.add_artist(Line2D(*ends.T, color=_VNF, linewidth=0.8, zorder=5, clip_on=False))


def _draw_vnfs(axes: Any, places: _Places, plan: Plan) -> None:
    for switch in dict.fromkeys(plan.placement.values()):
        axes.scatter(*places[switch], s=90, marker="s", color=_VNF, zorder=4)
    arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.25", "shrinkB": 8}
    arrow |= {"color": _MOVE, "linestyle": "--", "linewidth": 1.5}
    for _, source, target in plan.moves:
        axes.annotate("", places[target], places[source], arrowprops=arrow, zorder=3)
    keys = [Line2D([], [], color=_VNF, marker="s", linestyle="", label="VNF")]
    keys += [Line2D([], [], color=_MOVE, linestyle="--", label="Move")] * bool(plan.moves)
    axes.figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)


def _places(
    network: nx.Graph, switches: nx.Graph, coordinates: _Places, geographic: bool
) -> tuple[_Places, float | str]:
    """Each switch's place, and how long a unit upward is beside one across."""
    known = {name: coordinates[name] for name in switches if name in coordinates}
    if len(set(known.values())) < 2:
        rows = Drawing().of(nx.Graph(network), frozenset(), Lost())["switches"]
        return {row["name"]: (row["x"], -row["y"]) for row in rows}, "auto"
    # A switch without coordinates goes between its neighbours, or else to the middle.
    for layer in nx.bfs_layers(switches, list(known)):
        for name in set(layer) - known.keys():
            near = [known[each] for each in switches[name] if each in known]
            known[name] = tuple(np.mean(near, axis=0))
    middle = np.mean(list(known.values()), axis=0)
    places = {name: known.get(name, tuple(middle)) for name in switches}
    if not geographic:
        return places, 1.0
    return places, 1 / max(0.2, math.cos(math.radians(middle[1])))
