"""Repairs for what current Python and eventlet have removed since Ryu's last release."""

import collections
import collections.abc
import importlib
import importlib.util
import warnings


def silence_deprecations() -> None:
    """Dependencies warn of deprecations that a user of the controller cannot act on."""
    others = r"(?!ppdc_controller\.)"
    for category in DeprecationWarning, PendingDeprecationWarning, FutureWarning:
        warnings.filterwarnings("ignore", category=category, module=others)
    # Eventlet, cryptography and setuptools use categories that Python shows by default.
    warnings.filterwarnings("ignore", message=r"(?s).*deprecat", module=others)
    warnings.filterwarnings(
        "ignore", message=r"\s*Eventlet is deprecated"
    )  # it blames its importer


def repair() -> None:
    """Put back the names that Ryu imports. Call it before importing Ryu."""
    silence_deprecations()
    # Shown at each start where the installer compiled no bytecode.
    warnings.filterwarnings("ignore", category=SyntaxWarning, module=".*/ryu/")
    wsgi = importlib.import_module("eventlet.wsgi")
    # An empty body is what eventlet now expects from a handler that took over the socket.
    vars(wsgi).setdefault("ALREADY_HANDLED", [])
    for name in ("Callable", "Iterable", "Mapping", "MutableMapping", "MutableSet", "Sequence"):
        vars(collections).setdefault(name, getattr(collections.abc, name))
    if importlib.util.find_spec("distutils") is None:
        importlib.import_module("setuptools")  # installs its copy of distutils
