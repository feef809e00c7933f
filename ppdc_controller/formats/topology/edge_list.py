"""Edge lists: a link a line, as its two ends and then a weight or other attributes."""

import ast
import re
from pathlib import Path
from typing import Any

import networkx as nx

from ppdc_controller.formats.grid import Grid, trimmed
from ppdc_controller.formats.names import name_of
from ppdc_controller.formats.numbers import is_number, parse_column
from ppdc_controller.formats.text import TITLE_LINES
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.topologies import MAX_LINKS

_SOURCE = re.compile(r"(source|src|from)(node|id|nodeid)?|u|node[1a]")
_TARGET = re.compile(r"(target|dst|dest|destination|to)(node|id|nodeid)?|v|node[2b]")


def parse_edge_list(text: str, path: str | Path) -> nx.MultiGraph | None:
    """None if the text does not start or end like an edge list."""
    grid = Grid(text, path)
    if not grid:
        return None
    start, columns = _header(grid)
    first, last = _row(grid, 0)[0], _row(grid, -1)[0]
    if "rate" in columns or not (start or _is_link(first) or (_is_link(last) and last[2:])):
        return None
    if not start and "weight" in map(str.lower, first):
        raise InputError(f"{grid.where(0)}: the header needs the columns source and target")
    if len(grid) - start > MAX_LINKS:
        raise InputError(f"{path}: {len(grid) - start:,} links; the limit is {MAX_LINKS:,}")
    links: list[tuple[str, str, dict[str, Any]]] = []
    ends = columns.index("source"), columns.index("target")
    for row in range(start, len(grid)):
        cells, literal = _row(grid, row)
        if not max(ends) < len(cells) <= len(columns) or not all(cells[i] for i in ends):
            raise InputError(
                f"{grid.where(row)}: expected {', '.join(columns)} as in an edge list, "
                f"not {grid.lines[row][1].strip()[:60]!r}"
            )
        data = {key: cell for key, cell in zip(columns, cells, strict=False) if key and cell}
        u, v = name_of(data.pop("source")), name_of(data.pop("target"))
        links.append((u, v, data | _attributes(literal, grid.where(row))))
    for key in filter(None, columns):
        _to_numbers(key, {row: link[2] for row, link in enumerate(links, start)}, grid)
    if not start and len(links) > 1:
        _check_first(links, grid.where(0))
    graph = nx.MultiDiGraph()  # some lists have each link in both directions
    graph.add_edges_from(links)
    return graph


def _row(grid: Grid, row: int) -> tuple[list[str], str]:
    """The cells, and the `{'weight': 2}` that NetworkX writes after them."""
    line, brace, rest = grid.lines[row][1].partition("{")
    return trimmed(grid.split(line, row)), brace + rest


def _is_link(cells: list[str]) -> bool:
    shaped = len(cells) == 2 or (len(cells) == 3 and is_number(cells[2]))
    return shaped and not re.search(r"^[<\[]|[:=]$", cells[0])  # XML, JSON or YAML


def _header(grid: Grid) -> tuple[int, list[str]]:
    """The first row of links, and the columns' names."""
    for row in range(min(len(grid), TITLE_LINES)):
        names = _row(grid, row)[0]
        words = [re.sub(r"[\W_]", "", name.lower()) for name in names]
        source, target = (
            [i for i, word in enumerate(words) if end.fullmatch(word)] for end in (_SOURCE, _TARGET)
        )
        # Further down, u and v may well be nodes.
        if source and target and not any(map(is_number, names)) and (not row or "u" not in words):
            names = [name.lower() if name.lower() in ("weight", "rate") else name for name in names]
            names[source[0]], names[target[0]] = "source", "target"
            if twice := next((name for name in names if name and names.count(name) > 1), None):
                raise InputError(f"{grid.where(row)}: two columns are named {twice}")
            return row + 1, names
    return 0, ["source", "target", "weight"]


def _attributes(literal: str, where: str) -> dict[str, Any]:
    try:
        if isinstance(data := ast.literal_eval(literal[:10_000] or "{}"), dict):
            return data
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        pass
    raise InputError(f"{where}: expected attributes like {{'weight': 2}}, not {literal[:60]!r}")


def _to_numbers(key: str, links: dict[int, dict[str, Any]], grid: Grid) -> None:
    rows = [row for row, data in links.items() if isinstance(data.get(key), str)]
    cells = [links[row][key] for row in rows]
    if key == "weight" or all(map(is_number, cells)):
        values = parse_column(cells, grid.point, lambda i: grid.where(rows[i]), key)
        for row, value in zip(rows, values, strict=True):
            links[row][key] = value


def _check_first(links: list[tuple[str, str, dict[str, Any]]], where: str) -> None:
    (u, v, _), *rest = links
    others = {end for link in rest for end in link[:2]}
    if (u, v) == (str(len(others)), str(len(rest))) or not {u, v} & others:
        warn(f"{where}: {u}-{v} is read as a link; if it is a header, start the line with #")
