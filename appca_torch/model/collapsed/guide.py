"""A search for a good place to start the chain. None of this is MCMC, so it ends within the burn-in."""

import numpy as np
from scipy.special import expit

from appca_torch.model.collapsed.state import State, complement, margins, orthonormalise
from appca_torch.model.collapsed.sweep import sweep
from appca_torch.model.parameters import MIN_NOISE_VARIANCE
from appca_torch.model.randomness import derive_seed
from appca_torch.model.row_state import add_up
from appca_torch.model.sampler import Context, Settings

_PROBE_ROWS = 8192
_STEPS = 150
_WARM_UP = 10  # steps before a feature is judged
_SETTLED = 2e-4  # nats per row gained over five steps


def leading_directions(
    total: np.ndarray, n_rows: float, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The principal directions perpendicular to W, their variances, and how many stand out from noise.

    One stands out if it passes the Marchenko–Pastur edge for the mean of itself and the later ones.
    """
    free = complement(weights)
    variances, axes = np.linalg.eigh(free.T @ total @ free / n_rows)
    variances, axes = variances[::-1].clip(MIN_NOISE_VARIANCE), axes[:, ::-1]
    remaining = np.arange(len(variances), 0, -1)
    spare_rows = np.maximum(n_rows - 1 - (len(total) - remaining), 1e-9)
    edges = variances[::-1].cumsum()[::-1] / remaining * (1 + np.sqrt(remaining / spare_rows)) ** 2
    return free @ axes, variances, int(np.flatnonzero(variances > edges).max(initial=-1)) + 1


def fit_probe(settings: Settings, context: Context, cap: int) -> State:
    """Climb the likelihood of the probe rows from their principal directions, dropping weak features."""
    group, n_channels = context.group, context.n_channels
    probe = context.probe[:_PROBE_ROWS].cpu().double()
    probe = probe[~probe.isnan().all(1)]
    complete, rows, patterns = not probe.isnan().any(), probe.nan_to_num().numpy(), None
    n_rows = max(float(add_up(group, np.array([len(rows)]))[0]), 1.0)
    total = add_up(group, rows.T @ rows)
    axes, variances, n_strong = leading_directions(total, n_rows, np.zeros((n_channels, 0)))
    count = cap if settings.n_components is not None else min(cap, n_strong + 1, n_channels - 1)
    # Without a floor under σy, clean data would turn every indicator on before W has found its rotation.
    floor = max(0.03 * variances[max(min(count, n_strong) - 1, 0)], MIN_NOISE_VARIANCE)
    noise = max(variances[min(count, n_channels - 1) :].mean(), floor)
    latent = max(2 * (variances[: max(count, 1)].mean() - noise), noise)
    state = State(axes[:, :count], np.full(count, 0.5), float(noise), float(latent), settings.alpha)

    history: list[float] = []
    for step in range(_STEPS):
        if not complete:
            seed = derive_seed(context.seed, "probe", step, group.rank)
            swept = sweep(probe, patterns, state, seed, complete=False)
            rows, patterns = swept.rows.numpy(), swept.patterns
        basis = np.hstack([state.weights, complement(state.weights)])
        sums = add_up(group, _expected_sums(rows @ basis, state))
        counts, evidence, energies, squares = sums[:, -1], sums[:, -2], sums.diagonal(), sums[:, -3]
        evidence = evidence[: state.n_features] + n_rows * np.log1p(-state.usage)
        counts, energies = counts[: state.n_features], energies[: state.n_features]
        margin = margins(state, n_rows, evidence, counts, energies, settings.min_gain)
        noise = state.noise_variance
        history.append((evidence.sum() - squares.sum() / noise / 2) / n_rows - n_channels / 2 * np.log(noise))

        idle = (squares.sum() - energies.sum()) / max(n_rows * n_channels - counts.sum(), 1)
        noise = max(idle, floor)
        latent = max(energies.sum() / max(counts.sum(), 1) - noise, 0.1 * noise)
        weights = orthonormalise(basis @ _newton_turn(sums, state.n_features))
        usage = (counts + 0.5) / (n_rows + 1)
        state = State(weights, usage, float(noise), float(latent), settings.alpha)
        if step >= _WARM_UP and settings.n_components is None and (margin < 0).any():
            state = state.select(np.arange(state.n_features) != margin.argmin())
            history, patterns = [], None
        elif (
            step >= _WARM_UP
            and len(history) >= 10
            and np.mean(history[-5:]) - np.mean(history[-10:-5]) < _SETTLED
        ):
            break
    return state


def _expected_sums(projections: np.ndarray, state: State) -> np.ndarray:
    """For direction i, with p the projections, q = P(z_i = 1 | y) and ψ = q p_i, a line of
    Σ ψ p_j for each j, Σ ψ′ p_j² for each j, Σ p_i², Σ log(1 + odds) and Σ q."""
    n_features, n_channels = state.n_features, projections.shape[1]
    squares = projections**2
    fits = state.precision * squares[:, :n_features]
    log_odds = fits + state.offsets
    on = expit(log_odds)
    sums = np.zeros((n_channels, 2 * n_channels + 3))
    sums[:n_features, :n_channels] = (on * projections[:, :n_features]).T @ projections
    sums[:n_features, n_channels:-3] = (on * (1 + 2 * fits * (1 - on))).T @ squares
    sums[:, -3] = squares.sum(0)
    sums[:n_features, -2] = (log_odds - np.log(on.clip(1e-300))).sum(0)
    sums[:n_features, -1] = on.sum(0)
    return sums


def _newton_turn(sums: np.ndarray, n_features: int) -> np.ndarray:
    """The new columns in the old basis, after a Newton step on the angle in each pair's plane."""
    n_channels = len(sums)
    slopes, bends = sums[:, :n_channels], sums[:, n_channels:-3]
    energies = slopes.diagonal()[:, None] + slopes.diagonal()
    curvature = np.maximum(np.abs(energies - bends - bends.T), 0.1 * energies + 1e-300)
    angles = ((slopes.T - slopes) / curvature).clip(-0.3, 0.3)
    return (np.eye(n_channels) + angles)[:, :n_features]
