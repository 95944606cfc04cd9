"""Checks of settings, each with a one-line error."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from appca_torch.errors import InputError


def check_integer(name: str, value: object, low: int, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")


def check_number(name: str, value: object, *, positive: bool = False, below: float = math.inf) -> None:
    """Require a finite number that is at least zero, or above zero if `positive`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= number < below or (positive and number == 0):
        limits = "above 0" if positive else "of at least 0"
        limits += f" and below {below:g}" if below < math.inf else ""
        raise InputError(f"{name} must be a number {limits}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")
