"""Choosing the features: births, deaths and merges, each tried out on a sample of the rows.

This is a greedy search on the penalised log-likelihood, not MCMC. A move is refined by a few EM steps and then
compared with the unchanged model after the same steps on the same rows.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from appca_torch.model.births import Candidates, Rival, propose_features
from appca_torch.model.indicators import sample_indicators
from appca_torch.model.inference import Posterior, posterior
from appca_torch.model.opening import opening_guess
from appca_torch.model.parameters import Parameters
from appca_torch.model.randomness import derive_seed, numpy_generator
from appca_torch.model.sampler import Group, Settings
from appca_torch.model.statistics import Statistics, maximise

PARALLEL = 0.9  # |cos| above which two features count as one
_REFINE_STEPS = 10
_EXACT_FEATURES = 10  # beyond this, expectation propagation is the quicker
_SUSPECT = 10  # a feature that gains under this many thresholds, before the others adapt, may be dispensable
_MARGIN = 0.005  # nats a row, for a move that leaves K as it is
_WORTH_TURNING = 0.9
_SPLIT_FEATURES = 14  # a split needs the exact likelihood: the estimate flatters nearly dependent features
_NEARLY_DEPENDENT = 0.5  # the smallest singular value of the unit columns


def feature_penalty(n_rows: float, n_channels: int, n_features: int, alpha: float) -> float:
    """The nats that one more feature must gain.

    The first term prices its D + 1 numbers. Its factor is chosen, not derived: it sits above what a feature
    gains by chance on pure noise. The second is the Indian buffet process's prior odds against one more.
    """
    return 0.3 * max(n_channels, 8) * math.log(max(n_rows, 200)) + math.log((n_features + 1) / alpha)


class Fit(NamedTuple):
    parameters: Parameters
    statistics: Statistics
    posterior: Posterior  # of this process's rows
    log_likelihood: float


class Move(NamedTuple):
    fit: Fit | None  # None leaves the model as it is
    births: int = 0
    deaths: int = 0
    contested: bool = False  # a replacement was tried and failed; another might not


@dataclass
class Search:
    """One round of the search. Every process makes the same calls, each with its own `rows`."""

    rows: Tensor
    n_training_rows: int
    gaps: bool
    settings: Settings
    cap: int
    seed: int
    group: Group

    def __post_init__(self) -> None:
        self._n_rows = float(self.group.sum(torch.tensor(float(len(self.rows)), dtype=torch.float64)))
        self._exact_up_to = _EXACT_FEATURES

    def open(self, guess: Parameters | None = None) -> Move:
        """Start from `guess`, or else guess all the features at once."""
        fewest = self.settings.n_components or 0
        if guess is None or guess.n_features > self.cap:
            guess = opening_guess(self.rows, self._threshold(0) / 2, fewest, self.cap, self.seed, self.group)
        fit = self._refine(guess)
        while fit.parameters.n_features < fewest:
            fit = self._refine(_add(fit.parameters, self._candidates(fit), [0]))
        return Move(fit, births=fit.parameters.n_features)

    def review(self, parameters: Parameters, thorough: bool) -> Move:
        """Make the first kind of move that pays. Only a thorough review tries moves that seldom do."""
        if abs(parameters.n_features - _EXACT_FEATURES) <= 1:  # compare like with like across the boundary
            self._exact_up_to += 2
        current = self._refine(parameters, _REFINE_STEPS if thorough else 2)
        fixed = self.settings.n_components is not None
        move = None if fixed else (self._merge(current) or self._delete(current, thorough))
        if move is None and thorough:
            move = self._turn(current)
        if move is None and parameters.n_features < self.cap:
            move = self._give_birth(current, thorough) or (self._split(current) if thorough else None)
        elif move is None and thorough and self.cap:
            move = self._replace_weakest(current)
        return move or Move(None)

    def score(self, parameters: Parameters) -> float:
        """The log-likelihood per row."""
        return self._total(posterior(self.rows, parameters, self._exact_up_to).log_prob).item() / self._n_rows

    def _threshold(self, n_features: int) -> float:
        penalty = feature_penalty(self._n_rows, self.rows.shape[1], n_features, self.settings.alpha)
        return max(penalty, self.settings.min_gain * self._n_rows)

    def _margin(self, n_features: int) -> float:
        return max(_MARGIN * self._n_rows, feature_penalty(self._n_rows, self.rows.shape[1], n_features, 1.0) / 4)

    def _total(self, values: Tensor) -> Tensor:
        return self.group.sum(values.sum(0).cpu().double())

    def _refine(self, parameters: Parameters, steps: int = _REFINE_STEPS) -> Fit:
        patterns, history = None, None
        for step in range(steps):
            seed = derive_seed(self.seed, "refine", step, self.group.rank)
            patterns, fresh = sample_indicators(self.rows, patterns, parameters, seed, gaps=self.gaps)
            fresh = replace(fresh, sums=self.group.sum(fresh.sums))
            # The last steps are averaged, so that sampling noise does not decide a comparison.
            history = history.plus(fresh) if history is not None and step >= steps - 2 else fresh
            parameters, history = maximise(history, parameters)
        assert history is not None
        beliefs = posterior(self.rows, parameters, self._exact_up_to)
        return Fit(parameters, history, beliefs, self._total(beliefs.log_prob).item())

    def _gains(self, fit: Fit) -> Tensor:
        """What the log-likelihood would lose without each feature if nothing else changed, [K]."""
        off = (1 - fit.posterior.activation).clamp_min(1e-15)
        return self._n_rows * (-fit.parameters.prior).log1p() - self._total(off.log())

    def _candidates(self, fit: Fit) -> Candidates:
        residuals = self.rows - fit.posterior.mean @ fit.parameters.weights.T.to(self.rows)
        seed = derive_seed(self.seed, "births", fit.parameters.n_features)
        n_channels, noise_variance = self.rows.shape[1], fit.parameters.noise_variance
        candidates = propose_features(residuals, noise_variance, seed, self.group)
        if self.cap < n_channels or candidates.gain[0] > self._threshold(fit.parameters.n_features):
            return candidates
        noise = posterior(self.rows, Parameters.noise_only(n_channels, noise_variance)).log_prob
        rival = Rival(fit.posterior.log_prob - noise, fit.posterior.activation.sum(1))
        return propose_features(self.rows, noise_variance, seed, self.group, rival)

    def _merge(self, current: Fit) -> Move | None:
        pair = _parallel_pair(current.parameters)
        if pair is None:
            return None
        parameters = current.parameters
        axes, lengths, _ = torch.linalg.svd(parameters.weights[:, pair] * parameters.usage[pair].sqrt(), False)
        usage = (1 - (1 - parameters.usage[pair]).prod()).expand(2)
        both = _without(parameters, pair).extend(axes * lengths / usage.sqrt(), usage)
        merged = self._refine(_without(both, [both.n_features - 1]))
        # Two parallel columns can still span a direction that the data need; then they belong at right angles.
        parted = self._refine(both)
        if self._pays(parted, merged) and _parallel_pair(parted.parameters, among=2) is None:
            return Move(parted, births=1, deaths=1)
        return Move(merged, deaths=1)

    def _delete(self, current: Fit, thorough: bool) -> Move | None:
        fit = current
        while n_features := fit.parameters.n_features:
            gain, weakest = self._gains(fit).min(0)
            if gain > _SUSPECT * self._threshold(n_features - 1) and not thorough:
                break
            smaller = self._refine(_without(fit.parameters, [int(weakest)]))
            if self._pays(fit, smaller):
                break
            fit = smaller
        deaths = current.parameters.n_features - fit.parameters.n_features
        return Move(fit, deaths=deaths) if deaths else None

    def _turn(self, current: Fit) -> Move | None:
        """EM cannot leave the sum and difference of two features for the features themselves, so try that turn."""
        parameters, squares = current.parameters, current.posterior.mean.square()
        if parameters.n_features < 2:
            return None
        power = self._total(squares).clamp_min(1e-30)
        fourth = self.group.sum((squares.T @ squares).cpu().double()) / power.outer(power)
        # The pair's fourth moments after a turn of 45°, over those before: sparser features have larger ones.
        ratios = (0.5 + 3 * fourth / (fourth.diagonal() + fourth.diagonal()[:, None] + 1e-30)).tril(-1)
        if ratios.max() < _WORTH_TURNING:
            return None
        pair = list(divmod(int(ratios.argmax()), parameters.n_features))
        a, b = (parameters.weights[:, pair] * parameters.usage[pair].sqrt()).T
        turned = self._refine(_without(parameters, pair).extend(torch.stack([a + b, a - b], 1), a.new_full((2,), 0.5)))
        better = turned.log_likelihood > current.log_likelihood + self._margin(parameters.n_features)
        return Move(turned) if better and _parallel_pair(turned.parameters, among=2) is None else None

    def _give_birth(self, current: Fit, thorough: bool) -> Move | None:
        n_features, candidates = current.parameters.n_features, self._candidates(current)
        threshold = self._threshold(n_features)
        if candidates.gain[0] < threshold / 2:
            return None
        if not thorough:
            current = self._refine(current.parameters)
        several = _distinct(candidates, threshold)[: self.cap - n_features]
        for chosen in [several, [0]] if len(several) > 1 else [[0]]:
            larger = self._refine(_add(current.parameters, candidates, chosen))
            if self._pays(larger, current) and _parallel_pair(larger.parameters, among=len(chosen)) is None:
                return Move(larger, births=len(chosen))
        return None

    def _split(self, current: Fit) -> Move | None:
        """One more feature can hide in the span of nearly dependent ones, and those that stand in for it are busy."""
        parameters = current.parameters
        if not 2 <= parameters.n_features < _SPLIT_FEATURES:
            return None
        if torch.linalg.svdvals(parameters.directions)[-1] > _NEARLY_DEPENDENT:
            return None
        self._exact_up_to = _SPLIT_FEATURES
        rival, generator = self._refine(parameters, 4 * _REFINE_STEPS), numpy_generator(self.seed, "split")
        for busy in parameters.usage.argsort(descending=True)[:2].tolist():
            column, nudge = parameters.weights[:, busy], torch.from_numpy(generator.normal(size=parameters.n_channels))
            nudge *= 0.5 * column.norm() / nudge.norm()
            halves = 0.8 * torch.stack([column + nudge, column - nudge], 1)
            start = _without(parameters, [busy]).extend(halves, 0.6 * parameters.usage[[busy, busy]])
            larger = self._refine(start, 4 * _REFINE_STEPS)
            # Twice the price, because a long refinement in a flat likelihood gains more by chance.
            if self._pays(larger, rival, factor=2) and _parallel_pair(larger.parameters, among=2) is None:
                return Move(larger, births=1)
        return None

    def _replace_weakest(self, current: Fit) -> Move | None:
        candidates, n_features = self._candidates(current), current.parameters.n_features
        promising = _distinct(candidates, self._threshold(n_features) / 2)
        if not promising:
            return None
        # Vary the move from review to review, so that a failure is not simply repeated.
        newcomer = promising[self.seed % len(promising)]
        for weak in self._gains(current).argsort()[:2].tolist():
            trial = self._refine(_add(_without(current.parameters, [weak]), candidates, [newcomer]), 2 * _REFINE_STEPS)
            margin = self._margin(n_features)
            if trial.log_likelihood > current.log_likelihood + margin:
                rival = self._refine(current.parameters, 2 * _REFINE_STEPS)
                if trial.log_likelihood > rival.log_likelihood + margin:
                    return Move(trial, births=1, deaths=1)
        return Move(None, contested=True)

    def _pays(self, larger: Fit, smaller: Fit, factor: float = 1.0) -> bool:
        added = range(smaller.parameters.n_features, larger.parameters.n_features)
        price = factor * sum(map(self._threshold, added))
        if self.n_training_rows >= 4 * self.rows.shape[1]:  # with fewer, the mean's error rivals true features
            price += self._centring_gain(smaller.parameters)
        return larger.log_likelihood - smaller.log_likelihood > price

    def _centring_gain(self, parameters: Parameters) -> float:
        """What a feature could gain from the sampling error of the mean alone: nothing, unless noise is tiny."""
        error = float(parameters.usage @ parameters.weights.square().sum(0)) / self.n_training_rows
        ratio = max(1.0, 4 * error / parameters.noise_variance)  # at two standard errors
        return 0.5 * self._n_rows * min(ratio - 1 - math.log(ratio), parameters.n_features * math.log(ratio))


def _without(parameters: Parameters, features: list[int]) -> Parameters:
    return parameters.select([k for k in range(parameters.n_features) if k not in features])


def _add(parameters: Parameters, candidates: Candidates, chosen: list[int]) -> Parameters:
    return parameters.extend(candidates.weights[:, chosen], candidates.usage[chosen])


def _distinct(candidates: Candidates, threshold: float) -> list[int]:
    """The candidates that gain more than `threshold`, without those that resemble a better one."""
    directions = torch.nn.functional.normalize(candidates.weights, dim=0)
    cosines, chosen = (directions.T @ directions).abs().tolist(), list[int]()
    for index, gain in enumerate(candidates.gain.tolist()):
        if gain > threshold and all(cosines[index][other] < 0.5 for other in chosen):
            chosen.append(index)
    return chosen


def _parallel_pair(parameters: Parameters, among: int | None = None) -> list[int] | None:
    """The most nearly parallel features, if they count as one. With `among`, one must be among that many last."""
    n_features, directions = parameters.n_features, parameters.directions
    cosines = (directions.T @ directions).abs().tril(-1)
    cosines[: n_features - (among or n_features)] = 0
    return list(divmod(int(cosines.argmax()), n_features)) if n_features and cosines.max() > PARALLEL else None
