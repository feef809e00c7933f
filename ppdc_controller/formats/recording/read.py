"""Reads a recording, one review at a time. It names code, but nothing here loads any."""

import codecs
import gzip
import io
import json
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import networkx as nx
from pydantic import BaseModel, ValidationError

from ppdc_controller.formats.config import explain
from ppdc_controller.formats.recording import lines
from ppdc_controller.formats.text import MAX_BYTES
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import Fabric

Model = TypeVar("Model", bound=BaseModel)

_UNREADABLE = OSError, EOFError, zlib.error, UnicodeError


@dataclass(frozen=True)
class RecordedReview:
    where: str  # the file and the line
    run: float  # differs after a restart
    fabric: Fabric
    config: Config
    line: lines.ReviewLine
    requested: frozenset[str]  # the chains that an operator has moved since the last review
    graph: nx.Graph  # that `fabric` was made from
    carried_out: bool | None = None  # None where the recording does not say


def is_recording(path: str | Path) -> bool:
    """A pipe never is, since looking would use it up."""
    with suppress(*_UNREADABLE, ValueError, TypeError), ExitStack() as stack:
        if Path(path).is_file():
            head = _opened(path, stack).read(4096).lstrip("\0 \t\n")
            is_named = Path(path).suffix.lower() in (".jsonl", ".ndjson")
            return f'"{lines.FORMAT}"' in head or (is_named and head[:1] in ("", "{", "["))
    return False


def read_reviews(path: str | Path) -> Iterator[RecordedReview]:
    run = fabric = config = last = None
    requested: set[str] = set()
    graph = nx.Graph()
    for number, data in _objects(path):
        where, kind, finished = f"{path}:{number}", data["kind"], None
        try:
            if kind == "start":
                run, fabric, config = _start(data).started, None, None
            elif run is None:
                raise InputError("not a recording, or its beginning is lost: it has no start line")
            elif kind == "topology":
                fabric = Fabric(graph := _graph(_checked(lines.TopologyLine, data)))
            elif kind == "config":
                config = _checked(Config, data.get("config"))
            elif kind == "decision":
                decision = _checked(lines.DecisionLine, data)
                if decision.trigger == "period" and last and last.carried_out is None:
                    last = replace(last, carried_out=decision.action != "hold")
                elif decision.trigger == "rest":
                    requested.update(move.chain for move in decision.moves)
            elif kind == "review":
                if fabric is None or config is None:
                    raise InputError("a review needs a topology line and a config line before it")
                line = _checked(lines.ReviewLine, data)
                finished = last
                last = RecordedReview(where, run, fabric, config, line, frozenset(requested), graph)
                requested.clear()
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if finished:
            yield finished
    if last is None:
        raise InputError(f"{path}: the recording has no review; one comes every planner.period")
    yield last


def _opened(path: str | Path, stack: ExitStack) -> io.TextIOWrapper:
    file: Any = stack.enter_context(Path(path).open("rb"))  # noqa: SIM115
    if file.peek(2).startswith(b"\x1f\x8b"):  # as logrotate leaves it
        file = stack.enter_context(gzip.GzipFile(fileobj=file))
    is_wide = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8-sig", errors="replace")
    return stack.enter_context(text)


def _texts(path: str | Path) -> Iterator[tuple[int, str]]:
    try:
        with ExitStack() as stack:
            file = _opened(path, stack)
            for number, text in enumerate(iter(lambda: file.readline(MAX_BYTES), ""), 1):
                # After a power cut, blocks that were never written read as zeros.
                if text := text.strip("\0\x1a\ufeff \t\n"):
                    yield number, text
    except _UNREADABLE as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None


def _objects(path: str | Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """A writer that was cut off goes on with a start line, so other damage is an error."""
    cut: tuple[int, str] | None = None
    for number, text in _texts(path):
        try:
            data = json.loads(text)
        except (ValueError, RecursionError) as error:
            why = f"not valid JSON, one object a line: {getattr(error, 'msg', error)}"
            if not text.startswith("{") or why.endswith("Extra data"):
                at, why = cut or (number, why)
                raise InputError(f"{path}:{at}: {why}") from None
            cut = cut or (number, why)
            continue
        if not (isinstance(data, dict) and isinstance(data.get("kind"), str)):
            raise InputError(f"{path}:{number}: not a line of a recording, which has a `kind`")
        if cut and data["kind"] != "start":
            raise InputError(f"{path}:{cut[0]}: {cut[1]}")
        if cut:
            warn(f"{path}:{cut[0]}: this line was cut off, and is left out")
        cut = None
        yield number, data
    if cut:
        warn(f"{path}:{cut[0]}: this line was cut off, and is left out")


def _checked(model: type[Model], data: Any) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error, model)) from None


def _start(data: dict[str, Any]) -> lines.StartLine:
    version = data.get("version")
    if isinstance(version, int) and version > lines.VERSION:
        raise InputError(
            f"the recording has format {version}, newer than this release's {lines.VERSION}; "
            "upgrade ppdc_controller"
        )
    return _checked(lines.StartLine, data)


def _graph(line: lines.TopologyLine) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from((node.id, node.model_dump(exclude={"id"})) for node in line.nodes)
    for link in line.links:
        if link.source not in graph or link.target not in graph:
            raise InputError(f"the link {link.source}-{link.target} has an end that is no node")
        graph.add_edges_from([(link.source, link.target, link.model_extra)])
    return graph
