"""The baseline: a mixture of probabilistic PCAs fitted by EM (Tipping and Bishop, 1999)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

_RESTARTS, _STEPS, _TOLERANCE = 3, 60, 1e-3


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray  # [M]
    means: np.ndarray  # [M, D]
    axes: np.ndarray  # [M, D, Q], orthonormal
    variances: np.ndarray  # [M, Q], along the axes
    noise: np.ndarray  # [M], across them

    def log_joint(self, rows: np.ndarray) -> np.ndarray:
        """[M, N]: log p(cluster, row)."""
        centred, (_, n_channels, n_axes) = rows - self.means[:, None], self.axes.shape
        along = (centred @ self.axes) ** 2
        misfit = (along / self.variances[:, None]).sum(2) + ((centred**2).sum(2) - along.sum(2)) / self.noise[:, None]
        volume = np.log(self.variances).sum(1) + (n_channels - n_axes) * np.log(self.noise)
        return np.log(self.shares)[:, None] - (misfit + volume[:, None] + n_channels * np.log(2 * np.pi)) / 2

    def reconstruct(self, rows: np.ndarray, *, shrink: bool) -> np.ndarray:
        """Each row projected onto its most probable cluster or, with `shrink`, the posterior mean of its signal."""
        log_joint, along = self.log_joint(rows), (rows - self.means[:, None]) @ self.axes
        if shrink:
            along, weights = along * (1 - self.noise[:, None] / self.variances)[:, None], softmax(log_joint, 0)
        else:
            weights = log_joint == log_joint.max(0)
        return (weights[..., None] * (self.means[:, None] + along @ self.axes.mT)).sum(0)


def fit_mixture(rows: np.ndarray, n_clusters: int, n_axes: int, seed: int) -> Mixture:
    """The best of a few runs of EM, each from clusters around the directions of random rows."""
    rng, fits = np.random.default_rng(seed), []
    for _ in range(_RESTARTS if n_clusters > 1 else 1):
        seeds = rows[rng.choice(len(rows), n_clusters, replace=False)]
        responsibilities, score = softmax((seeds @ rows.T) ** 2 / (seeds**2).sum(1)[:, None], 0), -np.inf
        for _ in range(_STEPS):
            mixture = _maximise(rows, responsibilities, n_axes)
            log_joint = mixture.log_joint(rows)
            responsibilities, before, score = softmax(log_joint, 0), score, logsumexp(log_joint, 0).mean()
            if score - before < _TOLERANCE:
                break
        fits.append((score, mixture))
    return max(fits, key=lambda fit: fit[0])[1]


def _maximise(rows: np.ndarray, responsibilities: np.ndarray, n_axes: int) -> Mixture:
    counts = responsibilities.sum(1) + 1e-12
    means = responsibilities @ rows / counts[:, None]
    covariances = (responsibilities[:, None] * rows.T) @ rows / counts[:, None, None]
    variances, axes = np.linalg.eigh(covariances - means[:, :, None] * means[:, None])
    variances = variances.clip(1e-3 * rows.var())  # a cluster must not collapse onto a row or two
    noise = variances[:, :-n_axes].mean(1)
    return Mixture(counts / counts.sum(), means, axes[..., -n_axes:], variances[:, -n_axes:], noise)
