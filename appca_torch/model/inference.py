"""What a fitted model says about standardised rows. Deterministic, and each row stands alone.

Up to `EXACT_FEATURES` features every pattern is visited. Beyond, the best pattern comes from a local search and
the averages from expectation propagation. CPU rows that need no gradient take the compiled kernels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from appca_torch.model import enumeration
from appca_torch.model.climbing import climb
from appca_torch.model.parameters import Parameters
from appca_torch.model.propagation import propagate
from appca_torch.model.sweeping import project

EXACT_FEATURES = 12
_TORCH_ENTRIES = 2**21  # of the largest temporary on the torch path


class Posterior(NamedTuple):
    activation: Tensor  # P(z_k = 1 | y), [B, K]
    mean: Tensor  # E[x ⊙ z | y], [B, K]
    log_prob: Tensor  # log p(y), [B]


def posterior(rows: Tensor, parameters: Parameters, exact_up_to: int = EXACT_FEATURES) -> Posterior:
    """Average over patterns."""
    deviation, n_features = parameters.latent_variance**0.5, parameters.n_features
    if deviation != 1:
        unit = posterior(
            rows, replace(parameters, weights=parameters.weights * deviation, latent_variance=1.0)
        )
        return unit._replace(mean=unit.mean * deviation)
    exact = n_features <= exact_up_to
    if rows.device.type == "cpu" and not _is_traced(rows, parameters):
        results = _run_kernel(rows, parameters, exact, average=True)
    else:
        results = posterior_in_torch(rows, parameters, exact)
    return Posterior(results[:, :n_features], results[:, n_features:-1], results[:, -1])


def best_code(
    rows: Tensor, parameters: Parameters, exact_up_to: int = EXACT_FEATURES
) -> tuple[Tensor, Tensor]:
    """The most probable pattern, [B, K] bool, and E[x ⊙ z] under it. Gradients hold the pattern fixed."""
    n_features = parameters.n_features
    exact = n_features <= exact_up_to
    if rows.device.type == "cpu" and not torch.compiler.is_compiling():
        results = _run_kernel(rows, parameters, exact, average=False)
        on = torch.from_numpy(results.numpy()[:, :n_features] > 0)
        if not _is_traced(rows, parameters):
            return on, results[:, n_features:-1]
    else:
        on = pattern_in_torch(rows, parameters, exact)
    return on, code_moments(rows, on, parameters)[0]


def code_moments(rows: Tensor, on: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
    """The mean and variance of x ⊙ z given the patterns `on`, each [B, K]."""
    parameters = parameters.to(rows)
    if not parameters.n_features:
        return rows[:, :0], rows[:, :0]

    def solve(rows: Tensor, on: Tensor) -> Tensor:
        gram, projections, _ = project(rows, parameters, _is_complete(rows))
        identity = torch.eye(on.shape[1], dtype=rows.dtype, device=rows.device)
        inverse = torch.linalg.inv_ex(torch.where(on[:, :, None] & on[:, None, :], gram, identity)).inverse
        mean = (inverse @ (projections * on)[:, :, None])[:, :, 0]
        return torch.stack([mean, inverse.diagonal(dim1=1, dim2=2) * on * parameters.noise_variance], 1)

    moments = in_parts(solve, _part_size(parameters, exact=False), rows, on)
    return moments[:, 0], moments[:, 1]


def posterior_in_torch(rows: Tensor, parameters: Parameters, exact: bool) -> Tensor:
    """[B, 2K + 1]: activations, means and log p(y), for σx = 1."""
    parameters = parameters.to(rows)

    def average(rows: Tensor) -> Tensor:
        gram, projections, log_noise = project(rows, parameters, _is_complete(rows))
        method = enumeration.average_patterns if exact else propagate
        activation, mean, log_ratio = method(gram, projections, parameters)
        return torch.cat([activation, mean, (log_noise + log_ratio)[:, None]], 1)

    return in_parts(average, _part_size(parameters, exact), rows)


def pattern_in_torch(rows: Tensor, parameters: Parameters, exact: bool) -> Tensor:
    parameters = replace(parameters, weights=parameters.weights.detach()).to(rows)

    def search(rows: Tensor) -> Tensor:
        gram, projections, _ = project(rows, parameters, _is_complete(rows))
        return (enumeration.most_probable if exact else climb)(gram, projections, parameters)

    return in_parts(search, _part_size(parameters, exact), rows.detach())


def in_parts(function: Callable[..., Tensor], size: int, *tensors: Tensor) -> Tensor:
    """Apply a row-wise function to `size` rows at a time, so that its temporaries stay small."""
    if torch.compiler.is_compiling() or len(tensors[0]) <= size:  # an exported graph takes any number of rows
        return function(*tensors)
    parts = (function(*part) for part in zip(*(tensor.split(size) for tensor in tensors), strict=True))
    first = next(parts)
    if first.requires_grad:
        return torch.cat([first, *parts])
    result = first.new_empty((len(tensors[0]), *first.shape[1:]))
    result[:size] = first
    for place, part in zip(result.split(size)[1:], parts, strict=True):
        place.copy_(part)
    return result


def _part_size(parameters: Parameters, exact: bool) -> int:
    return _TORCH_ENTRIES // (2**parameters.n_features if exact else (parameters.n_features + 1) ** 2)


def _is_complete(rows: Tensor) -> bool:
    return not torch.compiler.is_compiling() and not rows.isnan().any()


def _is_traced(rows: Tensor, parameters: Parameters) -> bool:
    needs_gradient = torch.is_grad_enabled() and (rows.requires_grad or parameters.weights.requires_grad)
    return needs_gradient or torch.compiler.is_compiling()


def _run_kernel(rows: Tensor, parameters: Parameters, exact: bool, average: bool) -> Tensor:
    from appca_torch.model.kernels.inference import infer
    from appca_torch.model.kernels.packs import kernel_model

    values = rows.detach().double().contiguous().numpy()
    return torch.from_numpy(infer(values, kernel_model(parameters), exact, average)).to(rows.dtype)
