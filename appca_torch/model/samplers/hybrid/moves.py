"""The moves of the search. Each takes the current fit, and gives a better one or None."""

from typing import NamedTuple

import torch

from appca_torch.model.parameters import Parameters
from appca_torch.model.randomness import numpy_generator
from appca_torch.model.samplers.hybrid.births import Candidates
from appca_torch.model.samplers.hybrid.trials import REFINE_STEPS, Fit, Trials

PARALLEL = 0.9  # |cos| above which two features count as one
_SUSPECT = 10  # a feature that gains under this many thresholds, before the others adapt, may be dispensable
_ONE_CHANNEL = 0.8  # of the squared loadings
_BUSY = 0.2  # a rarer feature is no Gaussian noise
_RARER = 8  # times, to start from; EM goes on from there
_CONTENDER = 0.5  # of the weakest feature's gain; a candidate with less does not end up ahead of it
_REPLACING_STEPS = 14
_WORTH_TURNING = 0.9
_SPLIT_FEATURES = 14  # a split needs the exact likelihood: the estimate flatters nearly dependent features
_NEARLY_DEPENDENT = 0.5  # the smallest singular value of the unit columns


class Move(NamedTuple):
    fit: Fit | None  # None leaves the model as it is
    births: int = 0
    deaths: int = 0
    contested: bool = False  # a replacement was tried and failed; another might not


def merge(trials: Trials, current: Fit) -> Move | None:
    pair = _parallel_pair(current.parameters)
    if pair is None:
        return None
    parameters = current.parameters
    axes, lengths, _ = torch.linalg.svd(parameters.weights[:, pair] * parameters.usage[pair].sqrt(), False)
    usage = (1 - (1 - parameters.usage[pair]).prod()).expand(2)
    both = _without(parameters, pair).extend(axes * lengths / usage.sqrt(), usage)
    merged = trials.refine(_without(both, [both.n_features - 1]))
    # Two parallel columns can still span a direction that the data need; then they belong at right angles.
    parted = trials.refine(both)
    if trials.pays(parted, merged) and _parallel_pair(parted.parameters, among=2) is None:
        return Move(parted, births=1, deaths=1)
    return Move(merged, deaths=1)


def delete(trials: Trials, current: Fit, thorough: bool) -> Move | None:
    fit = current
    while n_features := fit.parameters.n_features:
        gain, weakest = trials.gains(fit).min(0)
        if gain > _SUSPECT * trials.threshold(n_features - 1) and (trials.crowded or not thorough):
            break
        rest = _without(fit.parameters, [int(weakest)])
        smaller = trials.race(rest, fit, lead=2 * trials.price(rest, n_features))
        if smaller is None or trials.pays(fit, smaller):
            break
        fit = smaller
    deaths = current.parameters.n_features - fit.parameters.n_features
    return Move(fit, deaths=deaths) if deaths else None


def absorb(trials: Trials, current: Fit) -> Move | None:
    """With a noise level for each channel, a feature on one channel may be no more than its noise."""
    parameters = current.parameters
    if parameters.noise_ratios is None or not parameters.n_features:
        return None
    lone = parameters.directions.square().max(0).values > _ONE_CHANNEL
    for feature in (lone & (parameters.usage > _BUSY)).nonzero()[:, 0].tolist():
        smaller = trials.refine(parameters.keeping([k for k in range(parameters.n_features) if k != feature]))
        if not trials.pays(current, smaller):
            return Move(smaller, deaths=1)
    return None


def turn(trials: Trials, current: Fit) -> Move | None:
    """EM cannot leave the sum and difference of two features for the features themselves, so try that turn."""
    parameters, squares = current.parameters, current.posterior.mean.square()
    if parameters.n_features < 2:
        return None
    power = trials.total(squares).clamp_min(1e-30)
    fourth = trials.group.sum((squares.T @ squares).cpu().double()) / power.outer(power)
    # The pair's fourth moments after a turn of 45°, over those before: sparser features have larger ones.
    ratios = (0.5 + 3 * fourth / (fourth.diagonal() + fourth.diagonal()[:, None] + 1e-30)).tril(-1)
    if ratios.max() < _WORTH_TURNING:
        return None
    pair = list(divmod(int(ratios.argmax()), parameters.n_features))
    a, b = (parameters.weights[:, pair] * parameters.usage[pair].sqrt()).T
    start = _without(parameters, pair).extend(torch.stack([a + b, a - b], 1), a.new_full((2,), 0.5))
    turned = _better(trials, start, current, REFINE_STEPS)
    return Move(turned) if turned and _parallel_pair(turned.parameters, among=2) is None else None


def rarefy(trials: Trials, current: Fit) -> Move | None:
    """A rare, strong feature can pass for a common, faint one of the same variance, and EM only creeps between them."""
    parameters = current.parameters
    if not parameters.n_features or trials.crowded:
        return None
    weakest = int((gains := trials.gains(current)).argmin())
    if parameters.usage[weakest] < _BUSY / 2 or gains[weakest] > _SUSPECT * trials.threshold(parameters.n_features - 1):
        return None
    column, usage = parameters.weights[:, [weakest]] * _RARER**0.5, parameters.usage[[weakest]] / _RARER
    rarer = _better(trials, _without(parameters, [weakest]).extend(column, usage), current, REFINE_STEPS)
    return Move(rarer) if rarer else None


def give_birth(trials: Trials, current: Fit, thorough: bool) -> Move | None:
    n_features, candidates = current.parameters.n_features, trials.candidates(current)
    threshold = trials.threshold(n_features)
    if candidates.gain[0] < threshold / 2:
        return None
    if not thorough:
        current = trials.refine(current.parameters)
    several = _distinct(candidates, threshold)[: trials.cap - n_features]
    for chosen in [several, [0]] if len(several) > 1 else [[0]]:
        larger = trials.refine(with_candidates(current.parameters, candidates, chosen))
        if trials.pays(larger, current) and _parallel_pair(larger.parameters, among=len(chosen)) is None:
            return Move(larger, births=len(chosen))
    return None


def split(trials: Trials, current: Fit) -> Move | None:
    """One more feature can hide in the span of nearly dependent ones, and those that stand in for it are busy."""
    parameters = current.parameters
    if not 2 <= parameters.n_features < _SPLIT_FEATURES:
        return None
    if torch.linalg.svdvals(parameters.directions)[-1] > _NEARLY_DEPENDENT:
        return None
    trials.exact_up_to = _SPLIT_FEATURES
    rival, generator = trials.refine(parameters, 4 * REFINE_STEPS), numpy_generator(trials.seed, "split")
    for busy in parameters.usage.argsort(descending=True)[:2].tolist():
        column, nudge = parameters.weights[:, busy], torch.from_numpy(generator.normal(size=parameters.n_channels))
        nudge *= 0.5 * column.norm() / nudge.norm()
        halves = 0.8 * torch.stack([column + nudge, column - nudge], 1)
        start = _without(parameters, [busy]).extend(halves, 0.6 * parameters.usage[[busy, busy]])
        larger = trials.refine(start, 4 * REFINE_STEPS)
        # Twice the price, because a long refinement in a flat likelihood gains more by chance.
        if trials.pays(larger, rival, factor=2) and _parallel_pair(larger.parameters, among=2) is None:
            return Move(larger, births=1)
    return None


def replace_weakest(trials: Trials, current: Fit) -> Move | None:
    n_features = current.parameters.n_features
    if trials.crowded and n_features == current.parameters.n_channels - 1:
        return Move(None)  # the residuals lie along the one direction that is left
    candidates = trials.candidates(current)
    gains = trials.gains(current)
    promising = _distinct(candidates, max(trials.threshold(n_features) / 2, _CONTENDER * float(gains.min())))
    if not promising:
        return None
    # Vary the move from review to review, so that a failure is not simply repeated.
    newcomer = promising[trials.seed % len(promising)]
    for weak in gains.argsort()[:2].tolist():
        start = with_candidates(_without(current.parameters, [weak]), candidates, [newcomer])
        if trial := _better(trials, start, current, _REPLACING_STEPS):
            return Move(trial, births=1, deaths=1)
    return Move(None, contested=True)


def _better(trials: Trials, start: Parameters, current: Fit, steps: int) -> Fit | None:
    """`start` refined, if it then beats `current`, even once that has had as many more steps."""
    margin = trials.margin(start.n_features)
    trial = trials.race(start, current, steps, lead=-margin)
    if trial is None or trial.log_likelihood <= current.log_likelihood + margin:
        return None
    return None if trials.catches_up(current, trial.log_likelihood - margin, steps) else trial


def _without(parameters: Parameters, features: list[int]) -> Parameters:
    return parameters.select([k for k in range(parameters.n_features) if k not in features])


def with_candidates(parameters: Parameters, candidates: Candidates, chosen: list[int]) -> Parameters:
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
