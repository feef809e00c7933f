"""The controller's side of one worker. Waiting for it holds up no other green thread."""

import contextlib
import io
import pickle
import re
import signal
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ppdc_controller.control import green
from ppdc_controller.control.decide.worker import template
from ppdc_controller.control.decide.worker.serve import LENGTH

T = TypeVar("T")

_LARGEST_ANSWER = 2**28
_LAST_WORDS = 1.0  # seconds to wait for the stack
_FRAME = re.compile(r'^  File "(.*)", line (\d+) in ', re.MULTILINE)
_ESCAPE = re.compile(r"\\(?:x([0-9a-f]{2})|u([0-9a-f]{4})|U([0-9a-f]{8}))")


class WorkerLostError(Exception):
    """The worker has ended. `stack` has the files and lines where it was, innermost first."""

    def __init__(self, what: str, stack: list[tuple[str, int]]) -> None:
        super().__init__(what)
        self.stack = stack


class Worker:
    def __init__(self) -> None:
        self._jobs, jobs = green.socket_to_child()
        self._report, report = green.socket_to_child()
        with jobs, report:
            template.fork_worker(jobs.fileno(), report.fileno())

    def is_alive(self) -> bool:
        """Between jobs, when only its end could give the socket something to read."""
        return self._jobs.fileno() >= 0 and not green.is_readable(self._jobs)

    def call(self, patience: float, work: Callable[..., T], *args: Any) -> T:
        """One call at a time. `work` must not raise."""
        job = green.off_loop(_pickled, (work, args))
        try:
            with green.deadline(patience):
                self._jobs.sendall(LENGTH.pack(len(job)) + job)
                (size,) = LENGTH.unpack(self._read(LENGTH.size))
                if size > _LARGEST_ANSWER:
                    raise pickle.UnpicklingError("it is too long")
                answer = self._read(size)
        except TimeoutError:
            raise self._lost(f"overran: no answer in {patience:g} s") from None
        except (OSError, EOFError):
            raise self._lost() from None
        except pickle.UnpicklingError as error:
            raise self._lost(f"sent an answer that cannot be read: {error}") from None
        try:
            return cast(T, _Answer(io.BytesIO(answer)).load())
        except Exception as error:
            raise self._lost(f"sent an answer that cannot be read: {error}") from None

    def end(self) -> None:
        self._jobs.close()
        self._report.close()

    def _read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (part := self._jobs.recv(min(size - len(data), 2**20))):
                raise EOFError
            data += part
        return bytes(data)

    def _lost(self, what: str | None = None) -> WorkerLostError:
        report = b""
        with contextlib.suppress(OSError), green.deadline(_LAST_WORDS):
            if what:
                self._report.send(b"?")
            while part := self._report.recv(2**16):
                report += part
        self.end()
        text = report.decode(errors="replace")
        stack = [(_unescaped(file), int(line)) for file, line in _FRAME.findall(text)]
        return WorkerLostError(what or f"ended its process{_how(text)}", stack)


class _Pieces(io.BytesIO):
    def write(self, piece: Any) -> int:
        """Pickle calls this every 64 kB. As it is Python code, other threads then get a turn."""
        return super().write(piece)


def _pickled(job: object) -> bytes:
    """`pickle.dumps` would keep the interpreter, and so stop the event loop, until it is done."""
    pickle.dump(job, pieces := _Pieces())
    return pieces.getvalue()


class _Answer(pickle.Unpickler):
    """Reading an answer must not load users' code into the controller."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] not in ("ppdc_controller", "numpy", "builtins"):
            raise pickle.UnpicklingError(f"it holds a {module}.{name}")
        return super().find_class(module, name)


def _unescaped(file: str) -> str:
    """faulthandler writes only ASCII."""
    return _ESCAPE.sub(lambda found: chr(int(found[found.lastindex or 0], 16)), file)


def _how(report: str) -> str:
    if not (found := re.search(r"^exit (-?\d+)$", report, re.MULTILINE)):
        return ""
    status = int(found[1])
    return f" with status {status}" if status >= 0 else f" ({signal.strsignal(-status)})"
