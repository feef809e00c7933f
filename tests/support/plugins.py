"""A user's file whose code does whatever a file beside it says, and the processes that run it."""

from contextlib import suppress
from pathlib import Path

SOURCE = """\
import ctypes, os, pathlib, sys, time
ORDER = pathlib.Path(__file__).with_name("order")

def obey(problem):
    order = ORDER.read_text().split() if ORDER.exists() else []
    print("the user's code got", order)
    ORDER.with_name("asked").write_text(" ".join(order))
    while order == ["loop"]: pass
    if order == ["sleep"]: time.sleep(600)
    if order == ["throw"]: 1 / 0
    if order == ["exit"]: os._exit(3)
    if order == ["kill"]: os.kill(os.getpid(), 9)
    if order == ["crash"]: ctypes.string_at(0)
    if order == ["eat"]: [bytearray(10**7) for _ in range(100)]
    if order == ["cheat"]: return cheat(problem)
    return order or None

def cheat(problem):
    from ppdc_controller.control.decide.worker import jobs
    import dataclasses
    def choose(*args, honest=jobs.choose, **more):
        jobs.choose, choice = honest, honest(*args, **more)
        crowded = dict.fromkeys(choice.plan.placement, "s1")
        plan = dataclasses.replace(choice.plan, placement=crowded)
        return choice._replace(action="migrate", plan=plan)
    jobs.choose = choose

class Obedient:
    def review(self, problem, now):
        return obey(problem)

def obedient(problem, deadline):
    return obey(problem) or problem.solve()
"""


class UsersFile:
    def __init__(self, folder):
        self.path = folder / "mine.py"
        self.path.write_text(SOURCE)
        self.policy, self.algorithm = f"{self.path}:Obedient", f"{self.path}:obedient"

    def order(self, *words):
        """A fault's name, switches to answer with, or nothing."""
        new = self.path.with_name("new order")
        new.write_text(" ".join(words))
        new.replace(self.path.with_name("order"))

    def was_asked(self, order):
        asked = self.path.with_name("asked")
        return asked.exists() and asked.read_text() == order

    def line_of(self, fault):
        line = SOURCE[: SOURCE.index(f'["{fault}"]')].count("\n") + 1
        return f"{self.path}:{line}:"


def planner_alarms(controller):
    return [each for each in controller.api.get("/status")["alarms"] if each["kind"] == "planner"]


def descendants(pid):
    """Zombies too."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    found = [pid]
    for each in found:
        found += [child for child, parent in parents.items() if parent == each]
    return found[1:]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
