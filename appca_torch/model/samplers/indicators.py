"""The hybrid sampler's E step: resample Z with x integrated out, then sum the moments of x."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from appca_torch.model.inference.sweeping import augment, log_evidence, pivots, project, sweep
from appca_torch.model.kernels.fallback import compiled_or_plain
from appca_torch.model.parameters import Parameters
from appca_torch.model.patterns import pack, unpack
from appca_torch.model.samplers.levelling import levelled_step
from appca_torch.model.samplers.statistics import Statistics

ALL_ON = -1  # a pattern with every bit set
_SLIGHT_OVERLAP = 0.005  # of a feature with all the others, as a sum of squared cosines
_MATRIX_ENTRIES = 2**24  # bounds the torch path's memory


class KeptPatterns:
    """Z between passes: one word a row on the device, as narrow as `max_features` allows.

    On the CPU it is indexed through NumPy. torch would wake its threads, which then spin beside the kernel's.
    """

    def __init__(self, n_rows: int, max_features: int, device: torch.device) -> None:
        kinds = (torch.int8, torch.int16, torch.int32, torch.int64)
        narrowest = next(kind for kind in kinds if torch.iinfo(kind).bits >= max_features)
        self.words = torch.zeros(n_rows, dtype=narrowest, device=device)

    def read(self, slots: Tensor) -> Tensor:
        if self.words.is_cpu:
            return torch.from_numpy(self.words.numpy().take(slots.numpy()).astype("int64"))
        return self.words[slots].long()

    def write(self, slots: Tensor, patterns: Tensor) -> None:
        if self.words.is_cpu:
            self.words.numpy()[slots.numpy()] = patterns.numpy()
        else:
            self.words[slots] = patterns.to(self.words.dtype)


def sample_indicators(
    rows: Tensor, patterns: Tensor | None, parameters: Parameters, seed: int, *, gaps: bool, scans: int = 1
) -> tuple[Tensor, Statistics]:
    """Run Gibbs scans over each row's indicators, given π. Returns the new patterns and their statistics.

    Args:
        rows: [B, D], standardised.
        patterns: [B] int64 to start from. With None, every feature starts on, and one more scan is run if the
            start matters.
        gaps: whether rows may hold NaN. It sets the length of the statistics, so processes must agree on it.
    """
    if patterns is None:
        patterns = torch.tensor(ALL_ON, device=rows.device).expand(len(rows))
        scans += gaps or not scans or not _are_perpendicular(parameters)

    def e_step(rows: Tensor, parameters: Parameters) -> tuple[Tensor, Statistics]:
        compiled, plain = (
            partial(run, rows, patterns, parameters, seed, gaps, scans) for run in (sample_compiled, sample_in_torch)
        )
        return compiled_or_plain(compiled, plain) if rows.is_cpu else plain()

    return levelled_step(e_step, rows, parameters, gaps)


def _are_perpendicular(parameters: Parameters) -> bool:
    """If so, a complete row's indicators are independent, and one scan draws them wherever it starts."""
    weights = parameters.levelled().weights.numpy(force=True)
    directions = weights / np.sqrt((weights**2).sum(0) + 1e-60)
    return bool(((directions.T @ directions) ** 2).sum(0).max(initial=0) < 1 + _SLIGHT_OVERLAP)


def sample_compiled(
    rows: Tensor, patterns: Tensor, parameters: Parameters, seed: int, gaps: bool, scans: int
) -> tuple[Tensor, Statistics]:
    from appca_torch.model.kernels.gibbs import gibbs_sums
    from appca_torch.model.kernels.packs import kernel_model

    shape = parameters.n_channels, parameters.n_features
    values = rows.double().contiguous().numpy()
    length = Statistics.length(*shape, gaps)
    result, sums = gibbs_sums(values, patterns.numpy(), kernel_model(parameters), scans, seed, length)
    return torch.from_numpy(result), Statistics(torch.from_numpy(sums), *shape)


def sample_in_torch(
    rows: Tensor, patterns: Tensor, parameters: Parameters, seed: int, gaps: bool, scans: int
) -> tuple[Tensor, Statistics]:
    generator = torch.Generator(rows.device).manual_seed(seed)
    on_device = parameters.to(rows)
    size = _MATRIX_ENTRIES // (parameters.n_features + 1) ** 2
    results = [
        _scan(part, start, on_device, generator, gaps, scans)
        for part, start in zip(rows.split(size), patterns.to(rows.device).split(size), strict=True)
    ]
    sums = torch.stack([sums for _, sums in results]).cpu().double().sum(0)
    statistics = Statistics(sums, parameters.n_channels, parameters.n_features)
    return torch.cat([patterns for patterns, _ in results]), statistics


def _scan(
    rows: Tensor, patterns: Tensor, parameters: Parameters, generator: torch.Generator, gaps: bool, scans: int
) -> tuple[Tensor, Tensor]:
    n_features, prior = parameters.n_features, parameters.prior
    gram, projections, log_likelihood = project(rows, parameters, complete=not gaps)
    matrix, on = augment(gram, projections), unpack(patterns, n_features)
    places = torch.eye(n_features + 1, dtype=torch.bool, device=rows.device)
    for scan in range(scans + 1):  # scan 0 sweeps the starting pattern in
        thresholds = torch.rand(on.shape, generator=generator, dtype=rows.dtype, device=rows.device).logit()
        for k in range(n_features):
            before = on[:, k].clone() if scan else torch.zeros_like(on[:, k])
            pivot = pivots(matrix[:, k, k], before, parameters.ridge)
            evidence = log_evidence(pivot, matrix[:, -1, k], before, parameters)
            log_odds = evidence + prior[k].logit()
            if scan:
                on[:, k] = log_odds > thresholds[:, k]
            log_likelihood += evidence * (on[:, k].to(rows.dtype) - before.to(rows.dtype))
            if scan and scan == scans:  # prior over transition probability: an importance weight for p(y)
                log_likelihood += torch.where(on[:, k], prior[k].log(), (-prior[k]).log1p())
                log_likelihood -= torch.nn.functional.logsigmoid(torch.where(on[:, k], log_odds, -log_odds))
            matrix = sweep(matrix, (on[:, k] != before)[:, None] & places[k], pivot)
    on &= ~rows.isnan().all(1, keepdim=True)
    return pack(on), _sum_moments(rows, on, matrix, log_likelihood, parameters.noise_variance, gaps)


def _sum_moments(
    rows: Tensor, on: Tensor, matrix: Tensor, log_likelihood: Tensor, noise_variance: float, gaps: bool
) -> Tensor:
    absent, values = rows.isnan(), rows.nan_to_num()
    live = ~absent.all(1)
    mean = matrix[:, -1, :-1] * on
    i, j = torch.tril_indices(on.shape[1], on.shape[1], device=rows.device)
    second = mean[:, i] * mean[:, j] - noise_variance * matrix[:, i, j] * (on[:, i] & on[:, j])
    totals = [live.sum(), (~absent).sum(), values.square().sum(), (log_likelihood * live).sum()]
    parts = [*totals, on.sum(0), values.T @ mean, second.sum(0)]
    if gaps:
        parts.append(absent.T.to(rows.dtype) @ second)
    return torch.cat([part.flatten().to(rows.dtype) for part in parts])
