"""Traffic matrices: a labelled or bare N x N table, or one flattened matrix a line."""

from collections.abc import Callable
from pathlib import Path

import networkx as nx
import numpy as np

from ppdc_controller.formats.grid import Grid, trimmed
from ppdc_controller.formats.names import Names, kind_of, name_of
from ppdc_controller.formats.numbers import is_number, parse_column
from ppdc_controller.formats.text import TITLE_LINES
from ppdc_controller.formats.traffic.flows import TOTAL, TrafficTable, pair_table, require_size
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import Floats

_IDLE = ("", "-")


def parse_matrix(text: str, path: str | Path, graph: nx.Graph | None) -> TrafficTable | None:
    """Rows send to columns. None if the text is not laid out as a matrix."""
    grid = Grid(text, path)
    _drop_title(grid)
    if not grid:
        return None
    head, height = trimmed(grid.cells(0)), len(grid) - 1
    if height and (found := _labelled(grid, head, graph)):
        return found
    if len(head) < 2:
        return None
    numbered = head == [str(i) for i in range(height)]  # as pandas writes it without an index
    if len(head) == height and (numbered or not any(map(is_number, head))):
        if all(map(is_number, trimmed(grid.cells(1)))) and "src" not in head:
            values = _values(grid, 1, 0, height)
            return _named(grid, head, head, values, graph, lambda _: grid.where(0))
    elif _starts_with_rates(head) or (is_number(head[0]) and _starts_with_rates(grid.cells(-1))):
        return _bare(grid, len(head), graph)
    return None


def _starts_with_rates(cells: list[str]) -> bool:
    return all(cell in _IDLE or is_number(cell) for cell in cells[:2])


def _drop_title(grid: Grid) -> None:
    width = len(grid.cells(-1)) if grid else 0
    for row in range(min(len(grid), TITLE_LINES)):
        cells = grid.cells(row)
        if is_number(cells[0]) or (len(trimmed(cells)) > 1 and len(cells) >= width - 1 > 0):
            fits = grid.delimiter != " " or len(cells) <= width
            if fits or is_number(cells[0]):
                del grid.lines[:row]
                return


def _labelled(grid: Grid, head: list[str], graph: nx.Graph | None) -> TrafficTable | None:
    if is_number(head[0]) and len(trimmed(grid.cells(1))) != len(head) + 1:
        return None
    rows = [grid.cells(row)[0] for row in range(1, len(grid))]
    # The corner may be empty, hold a caption or be left out.
    across, down = ([x for x in labels if not TOTAL.fullmatch(x)] for labels in (head, rows))
    if sorted(head) == sorted(rows):
        columns = head
    elif head[1:] and (
        set(head[1:]) == set(rows)
        or (down and set(across[1:]) == set(down))
        or (not head[0] and len(across) > 2 and _counts(across[1:]) and _are_rows(down))
        or _are_names(head, rows)
    ):
        columns = head[1:]
    else:
        return None
    for labels, what in ((columns, "columns"), (rows, "rows")):
        seen = set()
        for i, label in enumerate(labels):
            if not label or label in seen:
                cause = (
                    f"two {what} are named {label!r}" if label else f"one of the {what} is unnamed"
                )
                raise InputError(f"{grid.where(i + 1 if what == 'rows' else 0)}: {cause}")
            seen.add(label)
    values = _values(grid, 1, 1, len(columns))
    return _named(grid, rows, columns, values, graph, lambda row: grid.where(row + 1))


def _counts(labels: list[str]) -> bool:
    """Whether the labels only count: from 0 as in pandas, or from 1 or V1 as in R."""
    try:
        numbers = [float(label.removeprefix("V").removeprefix("X")) for label in labels]
    except ValueError:
        return False
    return bool(labels) and any(numbers == list(range(i, i + len(labels))) for i in (0, 1))


def _are_rows(labels: list[str]) -> bool:
    return _counts(labels) or not any(cell in _IDLE or is_number(cell) for cell in labels)


def _named(
    grid: Grid,
    rows: list[str],
    columns: list[str],
    values: Floats,
    graph: nx.Graph | None,
    where: Callable[[int], str],
) -> TrafficTable:
    """A matrix with labels, of which some may be no nodes: totals, or mere positions."""
    names = Names(nx.Graph() if graph is None else graph)
    down, across = (
        [i for i, label in enumerate(labels) if label in names or not TOTAL.fullmatch(label)]
        for labels in (rows, columns)
    )
    if not (down and across):
        raise InputError(f"{grid.where(0)}: the matrix has nothing but totals")
    _check_totals(grid, "row", rows, down, values[:, across])
    _check_totals(grid, "column", columns, across, values[down].T)
    values = values[np.ix_(down, across)]
    rows, columns = [rows[i] for i in down], [columns[i] for i in across]
    by_row, by_column = (
        graph is not None and _counts(labels) and not all(label in names for label in labels)
        for labels in (rows, columns)
    )
    if graph is not None and (by_row or by_column):
        if known := [x for x in rows * by_row + columns * by_column if x in names]:
            warn(f"{grid.path}: the labels are read as positions, though {known[0]} is a node")
        if by_column and (by_row or _counts(rows)):
            if found := _in_order(grid, values.shape, lambda: values, graph):
                return found
        elif len(rows) == len(columns):
            rows = columns = columns if by_row else rows
    return _traffic(rows, columns, values.reshape(1, -1), lambda row: where(down[row]))


def _check_totals(
    grid: Grid, what: str, labels: list[str], kept: list[int], values: Floats
) -> None:
    for i in sorted(set(range(len(labels))).difference(kept)):
        if not np.allclose(values[i], values[kept].sum(axis=0), rtol=0.01):
            warn(f"{grid.path}: the {what} {labels[i]!r} is left out, but is not the others' sum")


def _are_names(head: list[str], rows: list[str]) -> bool:
    """Whether labels that differ between the columns and the rows are labels all the same."""
    if not head[0]:  # numbers would be a bare matrix with an empty diagonal
        return not all(map(is_number, head[1:]))
    shared = set(map(str.lower, head[1:])) & set(map(str.lower, rows))
    return bool(shared) and not any(map(is_number, head[1:]))


def _bare(grid: Grid, width: int, graph: nx.Graph | None) -> TrafficTable:
    if graph is None:
        raise InputError(f"{grid.path}: a matrix without labels needs the topology's graph")
    if found := _in_order(grid, (len(grid), width), lambda: _values(grid, 0, 0, width), graph):
        if width == 3 and found.rates[0, ::4].any():
            warn(f"{grid.path} is read as a matrix; a flow table needs a header")
        if width > 4 and len(grid) > 1 and _counts(trimmed(grid.cells(0))):
            warn(f"{grid.where(0)}: the line is read as rates; if it is a header, start it with #")
        return found
    sizes = ", ".join(f"{len(nodes)} {what}" for what, nodes in _orders(graph).items())
    raise InputError(
        f"{grid.where(0)}: no header, and {len(grid):,} rows of {width:,} numbers are neither "
        f"N x N nor N² a line for the topology's {sizes}; "
        "a flow table needs the columns src, dst and rate"
    )


def _orders(graph: nx.Graph) -> dict[str, list[str]]:
    kinds = {name_of(node): kind_of(node, data) for node, data in graph.nodes(data=True)}
    orders = {
        "hosts": [node for node, kind in kinds.items() if kind == "host"],
        "nodes": list(kinds),
        "switches": [node for node, kind in kinds.items() if kind == "switch"],
    }
    return orders if orders["hosts"] else {"nodes": orders["nodes"]}


def _in_order(
    grid: Grid, shape: tuple[int, ...], values: Callable[[], Floats], graph: nx.Graph
) -> TrafficTable | None:
    """Rates that follow the order of the topology's nodes, if their shape fits it."""
    height, width = shape
    for square in (True, False):
        for nodes in _orders(graph).values():
            if height == width == len(nodes) if square else width == len(nodes) ** 2:
                rates = values().reshape(-1, len(nodes) ** 2)
                return _traffic(nodes, nodes, rates, lambda _: str(grid.path))
    return None


def _values(grid: Grid, top: int, left: int, width: int) -> Floats:
    require_size(len(grid) - top, width, f"{grid.path}: ")

    def cells(row: int) -> list[str]:
        found = grid.cells(row)[left:]
        if len(found) < width or any(found[width:]):
            count = len(trimmed(found))
            raise InputError(f"{grid.where(row)}: the row has {count} values, not {width}")
        return ["0" if cell in _IDLE else cell for cell in found[:width]]

    rows = range(top, len(grid))
    values = np.empty((len(rows), width))
    try:
        # A row at a time keeps a long series small. Other spellings need the whole to decide.
        for row in rows if grid.point else ():
            values[row - top] = list(map(float, cells(row)))
        plain = grid.point
    except InputError:
        raise
    except ValueError:
        plain = False
    if not plain:
        every = [cell for row in rows for cell in cells(row)]
        values.flat[:] = parse_column(every, grid.point, lambda i: grid.where(top + i // width))
    for row, column in np.argwhere(~(np.isfinite(values) & (values >= 0)))[:1]:
        raise InputError(
            f"{grid.where(top + row)}: the rate must be a finite number >= 0, "
            f"not {values[row, column]}"
        )
    return values


def _traffic(
    rows: list[str], columns: list[str], rates: Floats, where: Callable[[int], str]
) -> TrafficTable:
    table = pair_table(
        [src for src in rows for _ in columns],
        columns * len(rows),
        rates.sum(axis=0).tolist(),
        lambda i: where(i // len(columns)),
    )
    return TrafficTable(table, rates)
