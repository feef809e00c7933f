"""Turns whatever goes wrong in users' code into one PluginError with its file and line."""

import contextlib
import functools
import inspect
import os
import sys
import threading
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from ppdc_controller.model.errors import InfeasibleError, PluginError

_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (Path(__file__).parents[2], os.path.dirname(traceback.__file__))
)
_LONGEST = 400  # characters of a cause


class Origin(NamedTuple):
    """Where a user's code is defined."""

    what: str  # as in "policy Forecast"
    file: str
    line: int | None = None

    @classmethod
    def of(cls, kind: str, code: Any, method: str = "__call__") -> "Origin":
        """`method` is what gets called if `code` is a class or an object."""
        if isinstance(known := getattr(code, "origin", None), cls):  # a wrapper of users' code
            return known
        while isinstance(code, functools.partial):
            code = code.func
        what = f"{kind} {name_of(code)}"
        called = code if inspect.isroutine(code) else getattr(code, method, None)
        if body := getattr(inspect.unwrap(called) if called else None, "__code__", None):
            return cls(what, body.co_filename, body.co_firstlineno)
        module = inspect.getmodule(code)
        return cls(what, getattr(module, "__file__", None) or "<unknown>")

    def error(self, message: str, frames: Iterable[tuple[FrameType, int]] = ()) -> PluginError:
        text = " ".join(message.split())
        return PluginError(f"{self.at(frames)} {text[:_LONGEST]}{' ...' * (len(text) > _LONGEST)}")

    def at(self, frames: Iterable[tuple[FrameType, int]]) -> str:
        """The first of `frames` that is the user's own, or else the definition."""
        places = ((frame.f_code.co_filename, line) for frame, line in frames)
        file, line = next((each for each in places if self._owns(each[0])), self[1:])
        return f"{file}{f':{line}' if line else ''}: {self.what}"

    def _owns(self, file: str) -> bool:
        folder = os.path.dirname(self.file)
        is_library = file.startswith(_LIBRARIES) or "-packages/" in file
        is_beside = bool(folder) and file.startswith(os.path.join(folder, ""))
        return file == self.file or (is_beside and not is_library)


_running: list[tuple[int, Origin]] = []  # with the thread that runs it, innermost last


def name_of(code: Any) -> str:
    while isinstance(code, functools.partial):
        code = code.func
    return str(getattr(code, "__name__", type(code).__name__))


@contextlib.contextmanager
def guarded(origin: Origin, failed: str = "failed") -> Iterator[None]:
    """Runs users' code. Ctrl-C passes, and so does the planner's finding that nothing fits."""
    _running.append(entry := (threading.get_ident(), origin))
    try:
        yield
    except (PluginError, InfeasibleError, KeyboardInterrupt):
        raise
    except BaseException as error:  # also sys.exit(), which must not end the caller
        frames = list(traceback.walk_tb(error.__traceback__))[::-1]
        if isinstance(error, RecursionError):  # Dask pickles tracebacks, and this one is too deep
            error.__traceback__ = None
        if isinstance(error, SyntaxError) and os.path.isfile(error.filename or ""):
            broken = Origin(origin.what, str(error.filename), error.lineno)
            raise broken.error(f"{failed}: {type(error).__name__}: {error.msg}") from error
        raise origin.error(f"{failed}: {_describe(error)}", frames) from error
    finally:
        _running.remove(entry)


def running() -> str | None:
    """The line that users' code is at now, for a signal handler or another thread to report."""
    for thread, origin in _running[-1:]:
        frame = sys._current_frames().get(thread)
        return origin.at(traceback.walk_stack(frame) if frame else ())
    return None


def _describe(error: BaseException) -> str:
    name = type(error).__name__
    with contextlib.suppress(Exception):  # its own __str__ may be broken too
        if text := str(error):
            return f"{name}: {text}"
    return name
