"""Finds the object that a built-in name, FILE:NAME or MODULE:NAME stands for."""

import contextlib
import difflib
import importlib
import importlib.machinery
import importlib.util
import itertools
import os
import symtable
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from ppdc_controller.model.algorithms import file_of, require_spec
from ppdc_controller.model.errors import InputError, PluginError
from ppdc_controller.planner.plugins.failures import Origin, guarded

_files: dict[Path, ModuleType] = {}
_unfinished: set[Path] = set()  # still being run
_folders: dict[Path, set[str]] = {}  # those added to sys.path, and the modules loaded before each
_numbers = itertools.count(1)


def load(spec: str, kind: str, built_in: Mapping[str, str]) -> Any:
    """A file is run once, until `forget`. `kind` is "algorithm" or "policy"."""
    target = _target(spec, kind, built_in)
    source, _, name = target.rpartition(":")
    path = _path(target)
    origin = Origin(f"{kind} {name}", str(path or source))
    with guarded(origin, "cannot be loaded"):
        found: Any = _run(path, origin) if path else _import(source, origin)
        for part in name.split("."):
            if not hasattr(found, part):
                raise _undefined(origin, part, dir(found))
            found = getattr(found, part)
    return found


def require_defined(spec: str, kind: str, built_in: Mapping[str, str]) -> None:
    """Checks that a FILE compiles and has its NAME, without running it."""
    target = _target(spec, kind, built_in)
    if path := _path(target):
        name = target.rpartition(":")[2]
        origin, first = Origin(f"{kind} {name}", str(path)), name.partition(".")[0]
        with guarded(origin, "cannot be loaded"):
            source = _read(path, origin)
            code = compile(source, path, "exec", dont_inherit=True)
            text = importlib.util.decode_source(source)
            names = symtable.symtable(text, str(path), "exec").get_identifiers()
        has_star = ("*",) in code.co_consts  # from ... import *
        if first not in names and not has_star:
            raise _undefined(origin, first, names)


def forget() -> None:
    """Makes `load` run each file again, so that an edit counts and no state is left over."""
    if _unfinished:  # a file that calls the planner as it loads would load itself for ever
        return
    for module in _files.values():
        sys.modules.pop(module.__name__, None)
    _files.clear()
    for folder in _folders:
        for name in _siblings(folder):
            del sys.modules[name]


def _target(spec: str, kind: str, built_in: Mapping[str, str]) -> str:
    try:
        return built_in.get(require_spec(spec, built_in), spec)
    except InputError as error:
        raise InputError(f"unknown {kind} {spec[:200]!r}; {error}") from None


def _path(spec: str) -> Path | None:
    file = file_of(spec)
    return Path(os.path.abspath(os.path.expanduser(file))) if file else None


def _undefined(origin: Origin, name: str, known: Iterable[str]) -> PluginError:
    close = difflib.get_close_matches(name, list(known), n=1)
    return origin.error("is not defined there" + "".join(f"; did you mean {c!r}?" for c in close))


def _import(name: str, origin: Origin) -> ModuleType:
    top = name.partition(".")[0]
    if top not in sys.modules and importlib.util.find_spec(top) is None:
        raise origin.error(
            f"cannot be loaded: no module {top!r} is installed; for a file, write {name}.py:NAME"
        )
    if name not in sys.modules and (found := importlib.util.find_spec(name)) and found.origin:
        origin = origin._replace(file=found.origin)
    with guarded(origin, "cannot be loaded"):
        return importlib.import_module(name)


def _read(path: Path, origin: Origin) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise origin.error(f"cannot be loaded: {error.strerror}") from None


def _run(path: Path, origin: Origin) -> ModuleType:
    if path in _files:
        return _files[path]
    # Compiled here, since a cached .pyc misses an edit that is made within the same second.
    code = compile(_read(path, origin), path, "exec", dont_inherit=True)
    _open_folder(path.resolve().parent)
    name = _module_name(path)
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_loader(name, loader)
    assert spec
    # Dataclasses and pickle look a module up by its name, even while it loads.
    module = _files[path] = sys.modules[name] = importlib.util.module_from_spec(spec)
    _unfinished.add(path)
    try:
        exec(code, vars(module))
    except BaseException:
        del _files[path]
        sys.modules.pop(name, None)
        raise
    finally:
        _unfinished.discard(path)
    _send_by_value([name, *_siblings(path.resolve().parent)])
    return module


def _open_folder(folder: Path) -> None:
    """Lets a file import those beside it. They come last, so a `random.py` shadows nothing."""
    if str(folder) not in sys.path:
        _folders[folder] = set(sys.modules)
        sys.path.append(str(folder))
    for other in _folders.keys() - {folder}:  # two folders may each have a `helpers.py`
        if str(other) in sys.path:
            sys.path.remove(str(other))
            sys.path.append(str(other))
        for name in _siblings(other):
            top = name.partition(".")[0]
            if (folder / f"{top}.py").exists() or (folder / top).is_dir():
                del sys.modules[name]
    importlib.invalidate_caches()


def _siblings(folder: Path) -> list[str]:
    """The modules that have been imported from a folder which was added for a file."""
    if folder not in _folders:
        return []
    names = []
    for name in sys.modules.keys() - _folders[folder]:
        top = name.partition(".")[0]
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        homes = f"{folder / top}.py", f"{folder / top}{os.sep}"
        if top not in _folders[folder] and isinstance(file, str) and file.startswith(homes):
            names.append(name)
    return names


def _module_name(path: Path) -> str:
    """The file's own name, by which siblings and child processes import it, unless it is taken."""
    if path.stem.isidentifier() and path.stem not in sys.modules:
        found = importlib.util.find_spec(path.stem)
        if found and found.origin and Path(found.origin).resolve() == path.resolve():
            return path.stem
    return f"ppdc_plugin_{next(_numbers)}"


def _send_by_value(names: Iterable[str]) -> None:
    """joblib keeps its workers, which could not import these, or would have an older copy."""
    modules = [sys.modules[name] for name in names if name in sys.modules]
    for pickler in ("joblib.externals.cloudpickle", "cloudpickle"):  # by joblib's version
        with contextlib.suppress(ImportError, ValueError):
            for module in modules:
                importlib.import_module(pickler).register_pickle_by_value(module)
