"""The stated baseline: the Z step and its moments by the sweep operator, a row at a time in float64 on one thread."""

import numba
import numpy as np


@numba.njit
def _sweep(matrix: np.ndarray, column: np.ndarray, k: int) -> None:
    pivot = matrix[k, k]
    for i in range(len(matrix)):
        column[i] = matrix[k, i]
    for i in range(len(matrix)):
        factor = column[i] / pivot
        for j in range(len(matrix)):
            matrix[i, j] -= factor * column[j]
    for i in range(len(matrix)):
        matrix[i, k] = matrix[k, i] = column[i] / abs(pivot)
    matrix[k, k] = -1 / pivot


@numba.njit
def scalar_pass(
    rows: np.ndarray, on: np.ndarray, weights: np.ndarray, usage: np.ndarray, noise_variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Resample `on` ([N, K] bool) in place, for σx = 1. Returns Σ y E[u]ᵀ and Σ E[u uᵀ]."""
    n_channels, last = weights.shape
    start, column = np.zeros((last + 1, last + 1)), np.empty(last + 1)
    start[:last, :last] = weights.T @ weights + noise_variance * np.eye(last)
    matrix, prior = start.copy(), np.log(usage / (1 - usage))
    cross, second = np.zeros((n_channels, last)), np.zeros((last, last))
    for n in range(len(rows)):
        for i in range(last + 1):
            for j in range(last + 1):
                matrix[i, j] = start[i, j]
        for d in range(n_channels):
            for k in range(last):
                matrix[last, k] += rows[n, d] * weights[d, k]
        for k in range(last):
            matrix[k, last] = matrix[last, k]
        for k in range(last):
            if on[n, k]:
                _sweep(matrix, column, k)
        for k in range(last):
            schur = -1 / matrix[k, k] if on[n, k] else matrix[k, k]
            fit = matrix[last, k] ** 2 / (2 * noise_variance * abs(matrix[k, k]))
            log_odds = prior[k] + fit - 0.5 * np.log(schur / noise_variance)
            if (np.random.random() * (1 + np.exp(-log_odds)) < 1) != on[n, k]:
                _sweep(matrix, column, k)
                on[n, k] = not on[n, k]
        for i in range(last):
            if on[n, i]:
                for d in range(n_channels):
                    cross[d, i] += rows[n, d] * matrix[last, i]
                for j in range(last):
                    second[i, j] += on[n, j] * (matrix[last, i] * matrix[last, j] - noise_variance * matrix[i, j])
    return cross, second
