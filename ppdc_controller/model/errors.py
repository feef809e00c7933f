"""Errors that say whose fault it is."""

import warnings


class InputError(ValueError):
    """The caller's file, argument or request is wrong; the message names the cause."""


class InfeasibleError(InputError):
    """No placement satisfies the constraints."""


class PluginError(InputError):
    """A user's algorithm or policy failed or gave a bad answer; the message has file and line."""


class NotFoundError(InputError):
    """The caller named something that does not exist."""


class UnavailableError(RuntimeError):
    """The request is fine, but the network or the machine cannot serve it now."""


class InputWarning(UserWarning):
    """The input was read, but perhaps not as its author meant; the message says how."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
