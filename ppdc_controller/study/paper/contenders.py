"""Algorithms that run beside the paper's, in a form that can be sent to any worker."""

import contextlib
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ppdc_controller.model.algorithms import beside, file_of, label
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.plugins.algorithm import Feature
from ppdc_controller.planner.plugins.loading import forget
from ppdc_controller.planner.solve import algorithm_of

_Sources = tuple[tuple[str, bytes], ...]  # by path from the FILE's folder
_loaded = threading.Lock()  # the threads of a Dask worker share their modules


class Contender(NamedTuple):
    """It carries its source, since a cluster's machines may lack the file or have an older one."""

    name: str
    spec: str
    sources: _Sources
    figures: tuple[str, ...]  # those that it can take part in

    def here(self) -> str:
        """Its spec on this machine."""
        if not self.sources:
            return self.spec
        folder = Path(file_of(self.spec) or "").parent
        with contextlib.suppress(OSError):
            if all((folder / name).read_bytes() == text for name, text in self.sources):
                return self.spec
        return beside(self.name, Path(_copy(self.sources).name))


def contenders(specs: Iterable[str]) -> tuple[Contender, ...]:
    """Loads each, so that a mistake shows before any work."""
    found: dict[str, Contender] = {}
    for given in specs:
        forget()
        spec, name = beside(given, Path.cwd()), label(given)
        many_flows = Feature.FLOWS in algorithm_of(spec).plans_for
        if name in found:
            raise InputError(f"two algorithms are called {name}")
        sources = _sources(Path(file)) if (file := file_of(spec)) else ()
        found[name] = Contender(
            name, spec, sources, ("7", "9", "10", "11") if many_flows else ("7",)
        )
    return tuple(found.values())


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Users' files load again in it, so that no run sees what another left behind."""
    with _loaded:
        forget()
        yield


def _sources(file: Path) -> _Sources:
    """The file, and the modules beside it that it has imported."""
    folder, found = file.resolve().parent, {file.name: file.read_bytes()}
    for name, module in sys.modules.copy().items():
        top, path = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
        homes = f"{folder / top}.py", f"{folder / top}/"
        if top != "ppdc_controller" and isinstance(path, str) and path.startswith(homes):
            found[str(Path(path).relative_to(folder))] = Path(path).read_bytes()
    return tuple(found.items())


@cache
def _copy(sources: _Sources) -> tempfile.TemporaryDirectory[str]:
    """It is removed when the worker ends."""
    folder = tempfile.TemporaryDirectory(prefix="ppdc-algorithm-")
    for name, text in sources:
        path = Path(folder.name, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text)
    return folder
