"""The ``ryu-manager`` command: repair the environment, then hand over to the framework's own.

Installed scripts name this module, so it stays here although it imports from `launch`.
"""

import gc
import signal
import sys

from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.openflow import compat


def main() -> int:
    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        gc.set_threshold(100_000)  # by default, collections take a third of the imports' time
        compat.silence_deprecations()
        import eventlet

        # Before any other import, so that no module keeps a blocking socket.
        eventlet.monkey_patch(thread=False)
        from ppdc_controller.launch import manager

        manager.run()
    except (InputError, UnavailableError) as error:
        print(f"ryu-manager: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    sys.exit(main())
