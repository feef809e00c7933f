"""`ppdc demo`."""


def demo() -> None:
    """Watch a chain with a real firewall follow its traffic across a k=4 fat-tree. Needs root."""
    from ppdc_controller.lab.demo import run_demo
    from ppdc_controller.lab.system import exit_on_signals

    exit_on_signals()
    run_demo()
