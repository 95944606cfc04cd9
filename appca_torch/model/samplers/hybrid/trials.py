"""Trying a model out on a sample of the rows, and the price that a feature must pay."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from appca_torch.model.inference.rows import RowPosterior
from appca_torch.model.parameters import Parameters
from appca_torch.model.randomness import derive_seed
from appca_torch.model.samplers.hybrid.ascent import CLOSING_STEPS, Ascent
from appca_torch.model.samplers.hybrid.births import Candidates, Rival, propose_features
from appca_torch.model.samplers.indicators import sample_indicators
from appca_torch.model.samplers.levelling import levelled_posterior
from appca_torch.model.samplers.protocol import Group, SamplerSettings
from appca_torch.model.samplers.statistics import Statistics

REFINE_STEPS = 10
EXACT_IN_SEARCH = 10  # beyond this, expectation propagation is the quicker
_MARGIN = 0.005  # nats a row, for a move that leaves K as it is
_DOUBT = 0.02  # nats a row, by which two of the sampler's estimates may differ by chance
_ROWS_AT_CAP = 4096


def feature_penalty(n_rows: float, n_channels: int, n_features: int, alpha: float) -> float:
    """The nats that one more feature must gain.

    The first term prices its D + 1 numbers. Its factor is chosen, not derived: it sits above what a feature
    gains by chance on pure noise. The second is the Indian buffet process's prior odds against one more.
    """
    return 0.3 * max(n_channels, 8) * math.log(max(n_rows, 200)) + math.log((n_features + 1) / alpha)


class Fit(NamedTuple):
    parameters: Parameters
    statistics: Statistics
    posterior: RowPosterior  # of this process's rows
    log_likelihood: float
    estimate: float  # of the log-likelihood, by the sampler: a little low, and what a race goes by


@dataclass
class Trials:
    """One round of the search. Every process makes the same calls, each with its own `rows`."""

    rows: Tensor
    n_training_rows: int
    gaps: bool
    settings: SamplerSettings
    cap: int
    seed: int
    group: Group
    crowded: bool = False  # K has been at its cap from the start, so the data need every feature's direction

    def __post_init__(self) -> None:
        self.n_rows = float(self.group.sum(torch.tensor(float(len(self.rows)), dtype=torch.float64)))
        self.exact_up_to = EXACT_IN_SEARCH

    def score(self, parameters: Parameters) -> float:
        """The log-likelihood per row."""
        return self.total(levelled_posterior(self.rows, parameters, self.exact_up_to).log_prob).item() / self.n_rows

    def threshold(self, n_features: int) -> float:
        penalty = feature_penalty(self.n_rows, self.rows.shape[1], n_features, self.settings.alpha)
        return max(penalty, self.settings.min_gain * self.n_rows)

    def margin(self, n_features: int) -> float:
        """The nats that a move must gain if it leaves K as it is. Many weights on few rows gain much by chance."""
        by_chance = n_features * self.rows.shape[1] / 2 if self.crowded else 0.0
        return max(_MARGIN * self.n_rows, self._penalty(n_features) / 4, by_chance)

    def total(self, values: Tensor) -> Tensor:
        return self.group.sum(values.sum(0).cpu().double())

    def halved(self) -> "Trials":
        """For a model at its cap: no faint feature is looked for there, so fewer rows will do."""
        return replace(self, rows=self.rows[: -(-_ROWS_AT_CAP // self.group.size)], crowded=True)

    def refine(self, parameters: Parameters, steps: int = REFINE_STEPS) -> Fit:
        ascent = Ascent(parameters, self._e_step)
        for _ in range(steps - CLOSING_STEPS):
            ascent.step()
        return self._judge(ascent)

    def converge(self, parameters: Parameters, most_steps: int) -> Fit:
        """Refine until the likelihood stands still, or rises by no more than fitting this sample's noise would give."""
        ascent = Ascent(parameters, self._e_step)
        estimates, still = ascent.estimates, self._penalty(parameters.n_features) / 4
        for done in range(1, most_steps - CLOSING_STEPS + 1):
            ascent.step()
            if done >= 3 and max(estimates[-3:]) - min(estimates[-3:]) < still:
                break
            if done >= 8 and done % 4 == 0 and estimates[-1] - estimates[-5] < parameters.weights.numel() / 4:
                break
        return self._judge(ascent)

    def race(self, parameters: Parameters, rival: Fit, steps: int = REFINE_STEPS, lead: float = 0.0) -> Fit | None:
        """Refine, but give up once it is plain that the model will not come within `lead` nats of `rival`."""
        return self._chase(parameters, rival.estimate - lead - _DOUBT * self.n_rows, steps)

    def catches_up(self, fit: Fit, goal: float, steps: int) -> bool:
        """Whether more steps take `fit` to that log-likelihood. How far low its own estimate lies is known."""
        further = self._chase(fit.parameters, goal - (fit.log_likelihood - fit.estimate), steps)
        return further is not None and further.log_likelihood >= goal

    def _chase(self, parameters: Parameters, target: float, steps: int) -> Fit | None:
        ascent = Ascent(parameters, self._e_step)
        estimates = ascent.estimates
        for done in range(1, steps - CLOSING_STEPS + 1):
            ascent.step()
            if done >= 3:
                pace = max(0.0, estimates[-1] - estimates[-2], (estimates[-1] - estimates[-3]) / 2)
                if estimates[-1] + pace * (steps - done) / 2 < target:  # as if the pace fell evenly to nothing
                    return None
        return self._judge(ascent)

    def _e_step(self, parameters: Parameters, patterns: Tensor | None, step: int) -> tuple[Tensor, Statistics]:
        seed = derive_seed(self.seed, "refine", step, self.group.rank)
        patterns, fresh = sample_indicators(self.rows, patterns, parameters, seed, gaps=self.gaps)
        return patterns, replace(fresh, sums=self.group.sum(fresh.sums))

    def _judge(self, ascent: Ascent) -> Fit:
        parameters, statistics = ascent.close()
        beliefs = levelled_posterior(self.rows, parameters, self.exact_up_to)
        return Fit(parameters, statistics, beliefs, self.total(beliefs.log_prob).item(), ascent.estimates[-1])

    def _penalty(self, n_features: int) -> float:
        return feature_penalty(self.n_rows, self.rows.shape[1], n_features, 1.0)

    def gains(self, fit: Fit) -> Tensor:
        """What the log-likelihood would lose without each feature if nothing else changed, [K]."""
        off = (1 - fit.posterior.activation).clamp_min(1e-15)
        return self.n_rows * (-fit.parameters.prior).log1p() - self.total(off.log())

    def candidates(self, fit: Fit) -> Candidates:
        found, ratios = self._levelled_candidates(fit), fit.parameters.noise_ratios
        return found if ratios is None else found._replace(weights=found.weights * ratios[:, None])

    def _levelled_candidates(self, fit: Fit) -> Candidates:
        rows, parameters = fit.parameters.level(self.rows), fit.parameters.levelled()
        residuals = rows - fit.posterior.mean @ parameters.weights.T.to(rows)
        seed = derive_seed(self.seed, "births", parameters.n_features)
        candidates = propose_features(residuals, parameters.noise_variance, seed, self.group)
        if self.cap < rows.shape[1] or candidates.gain[0] > self.threshold(parameters.n_features):
            return candidates
        noise = levelled_posterior(self.rows, fit.parameters.select([])).log_prob
        rival = Rival(fit.posterior.log_prob - noise, fit.posterior.activation.sum(1))
        return propose_features(rows, parameters.noise_variance, seed, self.group, rival)

    def pays(self, larger: Fit, smaller: Fit, factor: float = 1.0) -> bool:
        price = self.price(smaller.parameters, larger.parameters.n_features, factor)
        return larger.log_likelihood - smaller.log_likelihood > price

    def price(self, smaller: Parameters, n_features: int, factor: float = 1.0) -> float:
        """The nats that a model must gain on `smaller` to be worth its `n_features`."""
        price = factor * sum(map(self.threshold, range(smaller.n_features, n_features)))
        if self.n_training_rows >= 4 * self.rows.shape[1]:  # with fewer, the mean's error rivals true features
            price += self._centring_gain(smaller)
        return price

    def _centring_gain(self, parameters: Parameters) -> float:
        """What a feature could gain from the sampling error of the mean alone: nothing, unless noise is tiny."""
        if parameters.offset is not None:
            return 0.0
        parameters = parameters.levelled()
        error = float(parameters.usage @ parameters.weights.square().sum(0)) / self.n_training_rows
        ratio = max(1.0, 4 * error / parameters.noise_variance)  # at two standard errors
        return 0.5 * self.n_rows * min(ratio - 1 - math.log(ratio), parameters.n_features * math.log(ratio))
