"""Guided births: new features proposed from what the model leaves unexplained."""

from typing import NamedTuple

import torch
from torch import Tensor

from appca_torch.model.kernels.fallback import compiled_or_plain
from appca_torch.model.randomness import numpy_generator
from appca_torch.model.samplers.protocol import Group

_ROW_SEEDS = 6
_EIGEN_SEEDS = 2  # eight in all, as the kernel has lanes
_STEPS = 12


class Candidates(NamedTuple):
    """Best first."""

    weights: Tensor  # [D, C], for σx = 1
    usage: Tensor  # [C]
    gain: Tensor  # [C], nats over all rows with z summed out, each candidate on its own


class Rival(NamedTuple):
    advantage: Tensor  # [n], log p(y) − log p(y | no feature is on)
    strain: Tensor  # [n], high for rows that the rival explains only with many features


def propose_features(
    residuals: Tensor, noise_variance: float, seed: int, group: Group, rival: Rival | None = None
) -> Candidates:
    """Fit rank-one spike-and-slab models to `residuals` ([n, D] on the device, NaN where missing) by EM.

    With a `rival`, they are fitted to whole rows instead, and each row picks a candidate or the rival model.
    That finds features inside the span of the others, which leave no residual.
    """
    rows, mask, n_own = residuals.float() * noise_variance**-0.5, None, len(residuals)  # precise enough for a proposal
    if group.sum(rows.sum().isnan().cpu().double()):
        seen = ~rows.isnan()
        rows, mask, n_own = rows.nan_to_num(), seen.float(), int(seen.any(1).sum())
    n_rows = float(group.sum(torch.tensor(float(n_own), dtype=torch.float64)))
    handicap = rows.new_zeros(len(rows)) if rival is None else rival.advantage.float()
    weights, usage = _seeds(rows, rows.square().sum(1) if rival is None else rival.strain, n_rows, seed, group)
    for _ in range(_STEPS):
        sums = group.sum(_sums(rows, mask, handicap, weights, usage)) + 1e-12
        active, total, cross = sums[:, :1], sums[:, 1:2], sums[:, 2 : 2 + rows.shape[1]]
        by_channel = total if mask is None else sums[:, 2 + rows.shape[1] :]
        weights = cross / by_channel * (total / active).sqrt()
        usage = (active[:, 0] / n_rows).clamp(0.5 / n_rows, 0.999)
    log_odds = _respond(rows, mask, weights, usage)[0] - handicap
    gain = group.sum(
        (torch.nn.functional.softplus(log_odds) + (-usage).log1p()[:, None].to(rows)).sum(1).cpu().double()
    )
    order = gain.argsort(descending=True, stable=True)
    return Candidates(weights[order].T * noise_variance**0.5, usage[order], gain[order])


def _sums(rows: Tensor, mask: Tensor | None, handicap: Tensor, weights: Tensor, usage: Tensor) -> Tensor:
    """For each candidate: Σ z, Σ E[u²], Σ y E[u], and with a mask Σ E[u²] over the rows that hold each channel."""

    def compiled() -> Tensor:
        from appca_torch.model.kernels.births import candidate_sums

        return torch.from_numpy(
            candidate_sums(*(part.contiguous().numpy() for part in (rows, handicap, weights, usage)))
        )

    def plain() -> Tensor:
        log_odds, mean, variance = _respond(rows, mask, weights, usage)
        on = log_odds.sub_(handicap).sigmoid_()
        second = on * (mean.square() + variance)
        parts = [on.sum(1, keepdim=True), second.sum(1, keepdim=True), (on * mean) @ rows]
        return torch.cat(parts if mask is None else [*parts, second @ mask], 1).cpu().double()

    return compiled_or_plain(compiled, plain) if rows.is_cpu and mask is None else plain()


def _respond(rows: Tensor, mask: Tensor | None, weights: Tensor, usage: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each candidate [C, D] and row: the log-odds of being on, and the mean and variance of x if so."""
    weights = weights.to(rows)
    variance = 1 / (1 + (weights.square().sum(1, keepdim=True) if mask is None else weights.square() @ mask.T))
    projections = weights @ rows.T
    mean = projections * variance
    return (
        torch.addcmul(usage.logit()[:, None].to(rows) + 0.5 * variance.log(), mean, projections, value=0.5),
        mean,
        variance,
    )


def _seeds(rows: Tensor, strain: Tensor, n_rows: float, seed: int, group: Group) -> tuple[Tensor, Tensor]:
    """Top eigenvectors find common features; the directions of large residuals find rare ones."""
    values, vectors = torch.linalg.eigh(group.sum((rows.T @ rows).cpu().double()) / n_rows)
    common = (vectors * (2 * (values - 1)).clamp_min(0.5).sqrt()).T[-_EIGEN_SEEDS:]
    rare = torch.zeros(_ROW_SEEDS, rows.shape[1], dtype=torch.float64)
    if len(rows):
        generator = numpy_generator(seed, "seeds", group.rank)
        largest = strain.topk(min(len(rows), max(4 * _ROW_SEEDS, len(rows) // 100))).indices.cpu()
        # Mostly from the very top, where the few rows of a rare feature are.
        places = (generator.random(_ROW_SEEDS) ** 3 * len(largest)).astype(int)
        places[0] = 0
        mine = (torch.arange(_ROW_SEEDS) + seed % group.size) % group.size == group.rank
        rare = rows[largest[places].to(rows.device)].cpu().double() * 0.5 * mine[:, None]
    usage = torch.tensor([0.5] * len(common) + [0.05] * _ROW_SEEDS, dtype=torch.float64)
    return torch.cat([common, group.sum(rare)]), usage
