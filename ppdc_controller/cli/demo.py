"""`ppdc demo`."""

from typing import Annotated

import typer


def demo(
    keep: Annotated[
        bool, typer.Option("--keep", help="Stay up, with shifting traffic and the dashboard.")
    ] = False,
) -> None:
    """Watch a real firewall follow its clients across a k=4 fat-tree. Needs root.

    Where nginx is installed, a web cache moves with it.
    """
    from ppdc_controller.lab.demo import run_demo
    from ppdc_controller.lab.system import exit_on_signals

    exit_on_signals()
    run_demo(keep)
