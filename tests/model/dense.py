"""The model by dense Gaussian algebra, with nothing in common with the package's own."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.stats import multivariate_normal

from appca_torch.model.parameters import Parameters


def oblique_parameters(n_channels, n_features, seed, noise_variance=0.4, latent_variance=1.7):
    rng = np.random.default_rng(seed)
    weights = (rng.normal(size=(n_channels, n_features)) + 0.7) / n_channels**0.5
    usage = rng.uniform(0.2, 0.7, n_features)
    return Parameters(torch.from_numpy(weights), torch.from_numpy(usage), noise_variance, latent_variance)


def draw_rows(parameters, n_rows, seed, missing=0.0):
    rng = np.random.default_rng(seed)
    shape = n_rows, parameters.n_features
    latent = rng.normal(0, parameters.latent_variance**0.5, shape) * (rng.random(shape) < parameters.usage.numpy())
    rows = latent @ parameters.weights.numpy().T
    rows += rng.normal(0, parameters.noise_variance**0.5, rows.shape)
    return torch.from_numpy(np.where(rng.random(rows.shape) < missing, np.nan, rows))


def given_pattern(row, pattern, parameters):
    """log p(y, z), E[x ⊙ z] and Cov[x ⊙ z] for one row and the bits of `pattern`."""
    on = np.array([pattern >> k & 1 for k in range(parameters.n_features)])
    seen, usage = ~np.isnan(row), parameters.usage.numpy()
    weights, prior = parameters.weights.numpy()[seen], parameters.latent_variance * np.diag(on)
    covariance = weights @ prior @ weights.T + parameters.noise_variance * np.eye(seen.sum())
    gain = prior @ weights.T @ np.linalg.inv(covariance)
    log_joint = multivariate_normal(cov=covariance).logpdf(row[seen]) + np.log(np.where(on, usage, 1 - usage)).sum()
    return log_joint, gain @ row[seen], prior - gain @ weights @ prior


def log_joints(row, parameters):
    return np.array([given_pattern(row, pattern, parameters)[0] for pattern in range(2**parameters.n_features)])


def matched_cosines(components, weights):
    cosines = np.abs(np.asarray(components) @ (weights / np.linalg.norm(weights, axis=0)))
    return cosines[linear_sum_assignment(cosines, maximize=True)]
