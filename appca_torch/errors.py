"""The errors that a user can mend."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Bad data or settings. The message is one line that names the cause and the remedy."""


class Interrupted(Exception):
    """Training stopped on a signal, after saving its state."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}. In the appca-torch folder, run: pip install '.[{extra}]'"
        ) from error
