"""Taking arrays and data frames as tensors with the model's channels in the model's order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from appca_torch.errors import InputError


def default_channels(count: int) -> list[str]:
    return [f"ch{number}" for number in range(count)]


def as_tensor(values: Any) -> Tensor:
    """Shares memory with `values` where it can; nothing here writes to the result."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise InputError("The input holds complex numbers. Give real ones.")
    if array.dtype not in (np.float32, np.float64):
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"The input is not all numbers ({error}). Give only the channels.") from error
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array) if array.flags.writeable else torch.from_dlpack(array)


def match_channels(values: Any, names: Sequence[str] | None, channels: Sequence[str]) -> Tensor:
    """`values` as [..., len(channels)]. Named columns are matched by name, unless the model has no names."""
    columns = getattr(values, "columns", None) if names is None else names
    given = [] if columns is None else list(columns)
    named = bool(given) and all(isinstance(name, str) for name in given)
    if named and (set(channels) <= set(given) or list(channels) != default_channels(len(channels))):
        _check_names(given, channels)
        if names is None:
            return as_tensor(values[list(channels)])
        return _with_width(as_tensor(values), len(given))[..., [given.index(name) for name in channels]]
    return _with_width(as_tensor(values), len(channels))


def _check_names(given: list[str], channels: Sequence[str]) -> None:
    if lacking := [name for name in channels if name not in given]:
        unknown = [name for name in given if name not in channels]
        raise InputError(
            f"The input lacks the model's channels {', '.join(lacking)}"
            + (f" and has the unknown {', '.join(unknown)}" if unknown else "")
            + ". Rename its columns, or add the lacking ones filled with NaN."
        )
    if repeated := [name for name in channels if given.count(name) > 1]:
        raise InputError(f"The input has more than one column named {', '.join(repeated)}. Keep one of each.")


def _with_width(values: Tensor, width: int) -> Tensor:
    if values.ndim == 0 or values.shape[-1] != width:
        raise InputError(
            f"Expected {width} channels in the last dimension, but the shape is {tuple(values.shape)}."
        )
    return values
