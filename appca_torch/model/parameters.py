"""The parameters of y = W (x ⊙ z) + noise, for centred and scaled rows."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

MAX_FEATURES = 64  # a row's indicators are the bits of one int64
MIN_NOISE_VARIANCE = 1e-8  # rows have unit variance; keeps noise-free data finite
MIN_PROBABILITY = 1e-9  # keeps logit π finite


@dataclass(frozen=True)
class Parameters:
    """Tensors are float64 and on the CPU while training, wherever the rows are."""

    weights: Tensor  # W, [D, K]
    usage: Tensor  # π = P(z_k = 1), [K]
    noise_variance: float  # σy²
    latent_variance: float = 1.0  # σx²

    @classmethod
    def noise_only(cls, n_channels: int, noise_variance: float = 1.0) -> "Parameters":
        weights = torch.zeros(n_channels, 0, dtype=torch.float64)
        return cls(weights, weights.new_zeros(0), noise_variance)

    @property
    def n_channels(self) -> int:
        return self.weights.shape[0]

    @property
    def n_features(self) -> int:
        return self.weights.shape[1]

    @property
    def ridge(self) -> float:
        """σy² / σx², the term that M adds to the diagonal of WᵀW."""
        return self.noise_variance / self.latent_variance

    @property
    def prior(self) -> Tensor:
        """π, kept away from 0 and 1."""
        margin = max(MIN_PROBABILITY, torch.finfo(self.usage.dtype).eps)
        return self.usage.clamp(margin, 1 - margin)

    @property
    def directions(self) -> Tensor:
        """W with unit columns."""
        return self.weights / self.weights.norm(dim=0).clamp_min(1e-30)

    def to(self, rows: Tensor) -> "Parameters":
        """On the device of `rows`, in their dtype."""
        return replace(self, weights=self.weights.to(rows), usage=self.usage.to(rows))

    def select(self, features: Tensor | list[int]) -> "Parameters":
        return replace(self, weights=self.weights[:, features], usage=self.usage[features])

    def extend(self, weights: Tensor, usage: Tensor) -> "Parameters":
        return replace(self, weights=torch.cat([self.weights, weights], 1), usage=torch.cat([self.usage, usage]))

    def canonical(self) -> "Parameters":
        """The same model with features in order of explained variance, each with its largest loading positive."""
        variances = self.usage * self.weights.square().sum(0)
        ordered = self.select(variances.argsort(descending=True, stable=True))
        largest = ordered.weights.gather(0, ordered.weights.abs().argmax(0, keepdim=True))
        return replace(ordered, weights=torch.where(largest < 0, -ordered.weights, ordered.weights))

    def is_finite(self) -> bool:
        sums = float(self.weights.sum()), float(self.usage.sum()), self.noise_variance, self.latent_variance
        return math.isfinite(sum(sums))

    def as_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def orthonormality_loss(parameters: Parameters) -> float:
    """How far the least perpendicular pair of columns is from 90°, in degrees."""
    if parameters.n_features < 2:
        return 0.0
    directions = parameters.directions
    cosines = (directions.T @ directions).fill_diagonal_(0)
    return float(cosines.abs().max().clamp_max(1).asin().rad2deg())
