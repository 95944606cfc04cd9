"""The search for a row's most probable pattern when there are too many to visit.

From the empty pattern, make the flip that gains most. When none gains, start the pair of flips that gains
most, such as a swap of two similar features; the next move completes it. Exact when W is orthogonal.
"""

import torch
from torch import Tensor

from appca_torch.model.parameters import Parameters
from appca_torch.model.sweeping import augment, log_evidence, pivots, sweep

MIN_IMPROVEMENT = 1e-6  # nats; ties never cycle
MOVES_PER_FEATURE = 2


def climb(gram: Tensor, projections: Tensor, parameters: Parameters) -> Tensor:
    """The best pattern found, [B, K] bool."""
    n_features = parameters.n_features
    matrix, on = augment(gram, projections), torch.zeros_like(projections, dtype=torch.bool)
    places = torch.arange(n_features + 1, device=on.device)
    for _ in range(MOVES_PER_FEATURE * n_features):
        pivot = pivots(matrix.diagonal(dim1=1, dim2=2)[:, :-1], on, parameters.ridge)
        last = matrix[:, -1, :-1]
        log_odds = log_evidence(pivot, last, on, parameters) + parameters.prior.logit()
        changes = torch.where(on, -log_odds, log_odds)
        single, single_feature = changes.max(1)
        pair, pair_feature = (
            _pair_changes(matrix[:, :-1, :-1], last, pivot, changes, parameters).amax(2).max(1)
        )
        feature = torch.where(single > MIN_IMPROVEMENT, single_feature, pair_feature)[:, None]
        chosen = (places == feature) & (torch.maximum(single, pair) > MIN_IMPROVEMENT)[:, None]
        if not torch.compiler.is_compiling() and not chosen.any():
            break
        matrix = sweep(matrix, chosen, pivot.gather(1, feature)[:, 0])
        on = on ^ chosen[:, :-1]
    return on


def _pair_changes(
    block: Tensor, last: Tensor, pivot: Tensor, changes: Tensor, parameters: Parameters
) -> Tensor:
    """[B, K, K]: the gain of flipping i and then j, for j < i, and 0 elsewhere."""
    slope = block / pivot[:, :, None]
    ratio = 1 / (1 - slope * block / pivot[:, None, :]).clamp_min(1e-12)
    before = last[:, None, :]
    after = before - slope * last[:, :, None]
    fit = (after.square() * ratio - before.square()) / (2 * parameters.noise_variance * pivot[:, None, :])
    return (changes[:, :, None] + changes[:, None, :] + fit + 0.5 * ratio.log()).tril(-1)
