"""Copies the saved state between a state file and etcd."""

import fcntl
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ppdc_controller.control.cluster.election import Election
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.control.state.state_file import StateFile
from ppdc_controller.model.config import ClusterConfig
from ppdc_controller.model.errors import InputError, UnavailableError


def import_state(path: Path, cluster: ClusterConfig, folder: Path, force: bool) -> Saved:
    """Leads the cluster for as long as it writes, so that no controller starts on half of it."""
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"there is no state file {path}")
    saved = StateFile(path).saved
    election = Election(cluster, folder, "")
    with _leading(election):
        store = EtcdStore(election, read=not force)
        if not store.empty:
            raise InputError(
                f"etcd already holds a state under {election.etcd.prefix}; --force replaces it"
            )
        store.save(saved)
    return saved


def export_state(path: Path, cluster: ClusterConfig, folder: Path, force: bool) -> Saved:
    """The file appears whole or not at all. A leader may be running."""
    try:
        with ExitStack() as stack:
            if path.exists():
                if not path.is_file():
                    raise InputError(f"cannot write the state file {path}: not a regular file")
                if not force:
                    raise InputError(f"{path} exists; --force replaces it")
                fcntl.flock(stack.enter_context(path.open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            election = Election(cluster, folder, "")
            if (store := EtcdStore(election)).empty:
                raise InputError(f"etcd holds no state under {election.etcd.prefix}")
            target = path.resolve()
            draft = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=target.parent)), "new")
            StateFile(draft).save(store.saved)
            # SQLite would apply the journal of the old file to the new one.
            Path(f"{target}-journal").unlink(missing_ok=True)
            os.replace(draft, target)
    except BlockingIOError:
        raise InputError(f"the state file {path} is in use by a controller") from None
    except OSError as error:
        raise InputError(f"cannot write the state file {path}: {error.strerror}") from None
    return store.saved


@contextmanager
def _leading(election: Election) -> Iterator[None]:
    done = threading.Event()

    def renew() -> None:
        while not done.wait(0.1):
            election.step()

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        # A leader that was killed is still named in etcd; only its silence shows that it is gone.
        deadline = time.monotonic() + 10
        while election.generation is None:
            if election.failure:
                raise election.failure
            if election.leader_is_alive:
                who = f"the controller at {election.leader.url}" if election.leader else "another"
                raise InputError(f"{who} leads this cluster; stop every controller first")
            if time.monotonic() > deadline:
                raise UnavailableError("etcd does not answer steadily enough to elect a leader")
            time.sleep(0.05)
        yield
    finally:
        done.set()
        renewing.join()
        election.resign()
