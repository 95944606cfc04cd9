"""Choosing the features: births, deaths and merges, each tried out on a sample of the rows.

This is a greedy search on the penalised log-likelihood, not MCMC. A move is refined by a few EM steps and then
compared with the unchanged model, refined on the same rows.
"""

from appca_torch.model.parameters import Parameters
from appca_torch.model.samplers.hybrid import moves
from appca_torch.model.samplers.hybrid.moves import Move
from appca_torch.model.samplers.hybrid.opening import opening_guess
from appca_torch.model.samplers.hybrid.trials import EXACT_IN_SEARCH, REFINE_STEPS, Fit, Trials

_OPENING_STEPS = 42


def open_search(trials: Trials, guess: Parameters | None = None) -> tuple[Trials, Fit]:
    """Start from `guess`, or else guess all the features at once. Returns the trials too, which may have fewer rows."""
    fewest = trials.settings.n_components or 0
    if guess is None or guess.n_features > trials.cap:
        unequal = trials.settings.equip(Parameters.noise_only(1)).noise_ratios is not None
        penalty = trials.threshold(0) / 2
        guess = opening_guess(trials.rows, penalty, fewest, trials.cap, trials.seed, trials.group, unequal)
    trials = trials.halved() if guess.n_features == trials.cap else trials
    fit = take_up(trials, trials.settings.equip(guess), _OPENING_STEPS)
    while fit.parameters.n_features < fewest:
        fit = trials.refine(moves.with_candidates(fit.parameters, trials.candidates(fit), [0]))
    return trials, fit


def take_up(trials: Trials, parameters: Parameters, most_steps: int = REFINE_STEPS) -> Fit:
    """Fit the model to the trials' rows, for a review."""
    if abs(parameters.n_features - EXACT_IN_SEARCH) <= 1:  # compare like with like across the boundary
        trials.exact_up_to += 2
    return trials.converge(parameters, most_steps)


def review(trials: Trials, current: Fit, thorough: bool) -> Move:
    """Make the first kind of move that pays. Only a thorough review tries moves that seldom do."""
    fixed = trials.settings.n_components is not None
    move = (
        None
        if fixed
        else (moves.merge(trials, current) or moves.absorb(trials, current) or moves.delete(trials, current, thorough))
    )
    if move is None and thorough:
        move = moves.turn(trials, current) or moves.rarefy(trials, current)
    if move is None and current.parameters.n_features < trials.cap:
        move = moves.give_birth(trials, current, thorough) or (moves.split(trials, current) if thorough else None)
    elif move is None and thorough and trials.cap:
        move = moves.replace_weakest(trials, current)
    return move or Move(None)
