"""The state file: SQLite, with a format version, owned by one controller at a time."""

import fcntl
import json
import os
import sqlite3
from pathlib import Path

from ppdc_controller.control.state import encoding
from ppdc_controller.control.state.encoding import FORMAT
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.model.errors import InputError, UnavailableError

_APPLICATION = int.from_bytes(b"ppdc", "big")
_SCHEMA = f"""
BEGIN;
CREATE TABLE state (section TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE decisions (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class StateFile:
    """A file that cannot be used raises InputError and is left as it was."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._claim()
        try:
            self._db = sqlite3.connect(path, timeout=1, check_same_thread=False)
            if not self._db.execute("PRAGMA page_count").fetchone()[0]:
                self._db.executescript(_SCHEMA)
            if (verdict := self._db.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
            sections = self._db.execute("SELECT section, json FROM state").fetchall()
            rows = self._db.execute("SELECT json FROM decisions ORDER BY id DESC")
            self.saved = encoding.load(sections, [text for (text,) in rows])
        except (sqlite3.Error, *encoding.ERRORS) as error:
            raise self._corrupt(str(error)) from None
        self._last_decision = max((each["id"] for each in self.saved.decisions), default=0)
        self._failed = False  # then only a real write shows that the disk has room again

    def save(self, saved: Saved) -> None:
        # Dumping a large fabric holds the interpreter for long, and it seldom changes.
        names = {name for name, value in saved if value != getattr(self.saved, name)}
        texts = [(name, encoding.dump(saved, name)) for name in names - {"decisions"}]
        unused = [(name,) for name in names if not encoding.is_stored(saved, name)]
        new = [(d["id"], json.dumps(d)) for d in saved.decisions if d["id"] > self._last_decision]
        dropped = {d["id"] for d in self.saved.decisions} - {d["id"] for d in saved.decisions}
        try:
            with self._db as db:
                if texts or new or self._failed:
                    db.execute("BEGIN")
                    db.execute(f"PRAGMA user_version = {FORMAT}")
                db.executemany("REPLACE INTO state VALUES (?, ?)", texts)
                db.executemany("DELETE FROM state WHERE section = ?", unused)
                db.executemany("REPLACE INTO decisions VALUES (?, ?)", new)
                if new:
                    db.executemany("DELETE FROM decisions WHERE id = ?", ((n,) for n in dropped))
        except sqlite3.Error as error:
            self._failed = True
            raise UnavailableError(f"cannot write the state file {self.path}: {error}") from None
        self._failed = False
        self.saved, self._last_decision = saved, new[0][0] if new else self._last_decision

    def _corrupt(self, why: str) -> InputError:
        why = " ".join(why.split())[:200]
        return InputError(f"the state file {self.path} is corrupt ({why}); restore or remove it")

    def _claim(self) -> None:
        """Judges the header before SQLite sees the file, since opening one can change it."""
        path = self.path
        if path.exists() and not path.is_file():
            raise InputError(f"cannot open the state file {path}: not a regular file")
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)  # open until exit: the lock
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            header = os.pread(descriptor, 100, 0)
        except BlockingIOError:
            raise InputError(f"the state file {path} is in use by another controller") from None
        except OSError as error:
            raise InputError(f"cannot open the state file {path}: {error.strerror}") from None
        if not os.access(path.resolve().parent, os.W_OK):  # SQLite keeps its journal there
            raise InputError(f"cannot write the state file {path}: its folder is read-only")
        if not header:
            return
        if len(header) < 100 or not header.startswith(b"SQLite format 3\0"):
            raise self._corrupt("not an SQLite database")
        if int.from_bytes(header[68:72], "big") != _APPLICATION:
            raise InputError(f"{path} is not a state file of ppdc_controller")
        version = int.from_bytes(header[60:64], "big")
        encoding.require_known(version, f"the state file {path}")
        if not version:
            raise self._corrupt("it has no format version")
