"""Telling when a tensor's values may not be looked at."""

import torch
from torch import Tensor


def is_symbolic(tensor: Tensor) -> bool:
    """True under export, compile, trace and `torch.func`: then no NumPy, and no branch on values or on length."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or tensor.is_meta
    )
