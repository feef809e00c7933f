"""The `ppdc` command. Each sub-command imports what it needs when it runs, to start fast."""

import gc
import sys
import warnings
from typing import Any

import typer

from ppdc_controller.cli.agent import agent
from ppdc_controller.cli.certificates import certificates
from ppdc_controller.cli.check_config import check_config
from ppdc_controller.cli.client import flows, move, replan, status, trace
from ppdc_controller.cli.demo import demo
from ppdc_controller.cli.doctor import doctor
from ppdc_controller.cli.drain import drain
from ppdc_controller.cli.lab import lab
from ppdc_controller.cli.plan import plan
from ppdc_controller.cli.replay import replay
from ppdc_controller.cli.reproduce import reproduce
from ppdc_controller.cli.simulate import simulate
from ppdc_controller.cli.state import state
from ppdc_controller.cli.vnfs import logs, restart, vnfs
from ppdc_controller.model.errors import InputError, InputWarning, UnavailableError

app = typer.Typer(
    help="Place and migrate VNF chains in a software-defined data centre.",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_LAB = demo, lab, agent, certificates, doctor
_CLIENT = status, vnfs, logs, flows, replan, move, restart, drain, trace, check_config
_STUDY = plan, simulate, replay, reproduce
for command in (*_LAB, *_CLIENT, *_STUDY):
    app.command()(command)
app.add_typer(state, name="state")


def main() -> None:
    gc.set_threshold(100_000)  # by default, collections take a third of the imports' time
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            print(f"ppdc: warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show
    try:
        app(prog_name="ppdc")
    except (InputError, UnavailableError) as error:
        print(f"ppdc: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError as error:
        need = f" ({error})" * bool(str(error))
        print(f"ppdc: out of memory{need}; use a smaller input or more memory", file=sys.stderr)
        sys.exit(2)
