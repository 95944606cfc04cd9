import numpy as np
import pytest
import torch

from appca_torch.data.datasets.synthetic import make_synthetic
from appca_torch.errors import InputError
from appca_torch.model.samplers.hybrid.printed import PrintedHybridSampler
from appca_torch.model.samplers.hybrid.settings import HybridSettings
from tests.collapsed.helpers import batches_of, context_of, matched_cosine, run, standardise


def printed(rows, **settings):
    return PrintedHybridSampler(HybridSettings(births="ibp", **settings), context_of(rows))


def test_a_pass_with_births_makes_the_printed_updates():
    rows = standardise(make_synthetic(n_rows=60, n_channels=6, n_components=2).values)
    sampler, proposed = printed(rows, alpha=3.0, max_components=20), []
    give_birth = sampler._give_birth
    sampler._give_birth = lambda parameters, rng: proposed.append(parameters) or give_birth(parameters, rng)
    assert sampler.parameters.n_features == 1
    checked = 0
    for _ in range(30):
        report = sampler.step(batches_of(rows)[0])
        old, new = proposed[-1], sampler.parameters
        if not report.births or old.n_features != new.n_features:  # none dropped, so the columns line up
            continue
        y, on = rows.numpy(), sampler.patterns[:, None] >> np.arange(new.n_features) & 1
        active = old.weights.numpy() * on[:, None]
        spread = np.linalg.inv(np.eye(new.n_features) / old.latent_variance + active.mT @ active / old.noise_variance)
        x = (spread @ active.mT @ y[..., None])[..., 0] / old.noise_variance
        psi = spread + x[:, :, None] * x[:, None]
        second = (psi * on[:, :, None] * on[:, None]).sum(0)
        weights = y.T @ (x * on) @ np.linalg.inv(second)
        noise = (y**2).sum() - 2 * (y @ weights * x * on).sum() + np.trace(weights.T @ weights @ second)
        assert np.allclose(new.weights, weights, atol=1e-6)
        assert new.noise_variance == pytest.approx(noise / y.size)
        assert new.latent_variance == pytest.approx(psi.trace(axis1=1, axis2=2).mean() / new.n_features)
        checked += 1
    assert checked


def test_a_fixed_k_finds_the_directions():
    data = make_synthetic(n_components=3)
    rows = standardise(data.values)
    outcome = run(printed(rows, n_components=3, passes=300), batches_of(rows)).outcome()
    assert (outcome.parameters.n_features, outcome.stop_reason) == (3, "cap")
    assert matched_cosine(outcome.parameters, data.weights) > 0.97


def test_min_gain_is_refused():
    with pytest.raises(InputError, match="min_gain"):
        printed(torch.zeros(10, 3), min_gain=0.1)
