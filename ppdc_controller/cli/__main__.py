"""`python -m ppdc_controller.cli` is `ppdc`."""

from ppdc_controller.cli.main import main

main()
