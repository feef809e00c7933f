"""What a worker is asked to do, and what it keeps from one job to the next."""

import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ppdc_controller.control.decide.choice import Choice, choose
from ppdc_controller.control.decide.recording import recorded_review
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.decide.worker.serve import limit_memory
from ppdc_controller.control.fabric.network_map import NetworkMap
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.solve import algorithm_of


class Bug(NamedTuple):
    """An exception in the product's own code."""

    what: str
    traceback: str


@dataclass
class Kept:
    map: NetworkMap | None = None
    policy: tuple[str, Policy] | None = None  # by its name in the configuration


kept = Kept()


def attempt(work: Callable[..., Any], *args: Any) -> Any:
    """Gives the result, an error that is meant for the caller, or a Bug."""
    try:
        return work(*args)
    except (InputError, UnavailableError) as error:
        return error
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return Bug(f"{error!r} in {frame.name}, line {frame.lineno}", traceback.format_exc())
    finally:
        sys.stdout.flush()


def load(config: PlannerConfig) -> None:
    """Runs the users' files, and makes their policy."""
    limit_memory(config.memory_limit)
    algorithm_of(config.algorithm)
    _policy(config.policy)


def on_map(new: NetworkMap | None, work: Callable[..., Any], snapshot: Snapshot, *args: Any) -> Any:
    """Without a `new` map it is the last job's, whose distances are known."""
    kept.map = new or kept.map
    assert kept.map
    snapshot.map = kept.map
    return work(snapshot, *args)


def review(snapshot: Snapshot, pinned: frozenset[str]) -> Choice:
    policy = _policy(snapshot.config.planner.policy)
    if snapshot.config.record:
        return recorded_review(snapshot, pinned, policy)
    return choose(snapshot, pinned, policy=policy)


def _policy(name: str) -> Policy:
    if kept.policy is None or kept.policy[0] != name:
        kept.policy = name, Policy(name)
    return kept.policy[1]
