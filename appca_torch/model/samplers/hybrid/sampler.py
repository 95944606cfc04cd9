"""The hybrid sampler: Gibbs steps for Z and closed-form updates for the rest, over minibatches.

A fit passes through three phases. While *searching*, the features are reviewed every few updates. While
*settling*, they are fixed and EM runs until the likelihood stops rising. While *averaging*, nothing since that last
rise is forgotten, so the sampling noise cancels. That ends once the sums hold as many rows as the data. No phase
depends on the step budget, so a run that is stopped and resumed with a larger one follows the same path.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from appca_torch.model.parameters import Parameters
from appca_torch.model.randomness import derive_seed
from appca_torch.model.samplers.hybrid.ascent import CLOSING_STEPS
from appca_torch.model.samplers.hybrid.search import open_search, review, take_up
from appca_torch.model.samplers.hybrid.settings import HybridSettings
from appca_torch.model.samplers.hybrid.trials import REFINE_STEPS, Fit, Trials
from appca_torch.model.samplers.indicators import KeptPatterns, sample_indicators
from appca_torch.model.samplers.protocol import Batch, Context, Outcome, StepReport
from appca_torch.model.samplers.statistics import Statistics, maximise

_SEARCH_ROWS = 8192  # of the probe, until nothing more is found among them
_MEMORY_ROWS = 8192  # the running statistics span at least this many rows,
_ROWS_PER_FEATURE = 200  # and this many of the rarest feature's
_UPDATES_PER_CHECK = 4  # an update is one renewal of the running statistics
_MAX_STEPS_PER_CHECK = 50  # of the search, so that small batches do not starve it
_TRIES_AT_CAP = 3
_MAX_SETTLING_CHECKS = 40
_AVERAGED_UPDATES = 6
_ROWS_PER_WEIGHT = 250  # with fewer, the likelihood is too noisy to show a rise as small as the tolerance


@dataclass
class _Progress:
    phase: str = "searching"
    steps: int = 0
    steps_since_check: int = 0
    updates_since_check: float = 0.0
    reviews: int = 0
    failures: int = 0  # reviews, then checks of convergence, in a row that found nothing better
    wide: bool = False  # reviews use the whole probe
    crowded: bool = False  # K has been at its cap from the start
    checks: int = 0
    best_score: float = -math.inf
    cold_passes: int = 1  # passes to end before every kept pattern belongs to the current features
    averaged_rows: float = 0.0


class HybridSampler:
    def __init__(self, settings: HybridSettings, context: Context) -> None:
        self._settings, self._context = settings, context
        self._cap = settings.cap(context.n_rows, context.n_channels)
        self._progress = _Progress()
        self._patterns = KeptPatterns(context.n_slots, self._cap, context.probe.device)
        self._statistics: Statistics | None = None
        self._since_rise: Statistics | None = None  # while settling: all sums since the likelihood last rose
        self.parameters = Parameters.noise_only(context.n_channels)

    @property
    def finished(self) -> bool:
        return self._progress.phase == "finished"

    def step(self, batch: Batch) -> StepReport:
        # Early on, more updates are worth more than exact ones, so a large batch is taken in pieces.
        in_pieces = self._progress.phase in ("searching", "settling") and self._context.group.size == 1
        n_pieces = max(1, round(len(batch.rows) / self._memory_rows)) if in_pieces else 1
        slots = [None] * n_pieces if batch.slots is None else batch.slots.tensor_split(n_pieces)
        reports = list(map(self._advance, batch.rows.tensor_split(n_pieces), slots))
        if batch.ends_pass:
            self._progress.cold_passes = max(0, self._progress.cold_passes - 1)
        n_rows, log_likelihood, active, births, deaths = map(sum, zip(*reports, strict=True))
        return StepReport(n_rows, log_likelihood, active, births, deaths)

    def expected_steps(self, steps: int, steps_per_pass: int) -> int:
        progress, update = self._progress, self._memory_rows / self._context.n_rows
        checks = {"searching": 2, "settling": 1}.get(progress.phase, 0)
        averaging = max(1.0, _AVERAGED_UPDATES * update) - progress.averaged_rows / self._context.n_rows
        return steps + math.ceil((checks * _UPDATES_PER_CHECK * update + max(0.0, averaging)) * steps_per_pass)

    def outcome(self) -> Outcome:
        reason = "evidence"
        if self.parameters.n_features >= self._cap:
            reason = "cap"
        elif self._progress.phase in ("searching", "settling") or self._progress.reviews >= self._max_reviews:
            reason = "step budget"
        return Outcome(self.parameters, reason)

    def state_dict(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters.as_dict(),
            "statistics": None if self._statistics is None else self._statistics.sums,
            "since_rise": None if self._since_rise is None else self._since_rise.sums,
            "patterns": self._patterns.words.cpu(),
            "progress": asdict(self._progress),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        model = self.parameters = Parameters(**state["parameters"])
        self._statistics, self._since_rise = (
            None if sums is None else Statistics(sums, model.n_channels, model.n_features, not model.is_plain)
            for sums in (state["statistics"], state.get("since_rise"))
        )
        self._patterns.words.copy_(state["patterns"])
        self._progress = _Progress(**state["progress"])

    @property
    def _max_reviews(self) -> int:
        return 20 + 2 * self._cap

    @property
    def _memory_rows(self) -> float:
        if not self._context.mixed:  # batches in time order: only a whole pass is a fair sample
            return self._context.n_rows
        rarest = self.parameters.usage.numpy().min(initial=1.0)
        return min(self._context.n_rows, max(_MEMORY_ROWS, _ROWS_PER_FEATURE / float(rarest)))

    def _advance(self, rows: Tensor, slots: Tensor | None) -> tuple[float, float, float, int, int]:
        """One update, and any check that falls due. Returns the fields of a `StepReport`."""
        progress = self._progress
        births, deaths = (0, 0) if progress.steps else self._open()
        fresh = self._sample(rows, slots)
        if fresh.rows:
            self._update(fresh)
        progress.steps += 1
        progress.steps_since_check += 1
        if progress.phase == "searching" and self._review_is_due():
            trials = self._trials()
            fitted = trials.crowded and trials.n_rows >= self._context.n_rows  # to these very rows, by the last review
            current = take_up(trials, self.parameters, CLOSING_STEPS if progress.wide or fitted else REFINE_STEPS)
            born, died = self._review(trials, current)
            births, deaths = births + born, deaths + died
        elif self._since_rise is not None and progress.updates_since_check >= _UPDATES_PER_CHECK:
            self._check_convergence()
        return fresh.rows, fresh.log_likelihood, float(fresh.active.sum()), births, deaths

    def _open(self) -> tuple[int, int]:
        trials, fit = open_search(self._trials(), self._context.start)
        self._adopt(fit)
        self._progress.crowded = trials.crowded = fit.parameters.n_features >= self._cap
        births, deaths = self._review(trials, fit)
        self._progress.cold_passes = 1  # the pass that is about to begin
        return fit.parameters.n_features + births, deaths

    def _sample(self, rows: Tensor, slots: Tensor | None) -> Statistics:
        context = self._context
        seed = derive_seed(context.seed, "indicators", self._progress.steps, context.group.rank)
        start = None if slots is None or self._progress.cold_passes else self._patterns.read(slots)
        patterns, fresh = sample_indicators(rows, start, self.parameters, seed, gaps=context.gaps)
        if slots is not None:
            self._patterns.write(slots, patterns)
        return replace(fresh, sums=context.group.sum(fresh.sums))

    def _update(self, fresh: Statistics) -> None:
        """Stepwise EM: new rows push out as many old ones."""
        assert self._statistics is not None
        progress, memory = self._progress, self._memory_rows
        progress.updates_since_check += min(1.0, fresh.rows / memory)
        keep = max(0.0, memory - fresh.rows) / self._statistics.rows
        if progress.phase in ("averaging", "finished"):
            keep = 1.0
            progress.averaged_rows += fresh.rows
            if progress.averaged_rows >= max(self._context.n_rows, _AVERAGED_UPDATES * memory):
                progress.phase = "finished"
        running = self._statistics.plus(fresh, keep)
        self.parameters, self._statistics = maximise(running, self.parameters)
        if progress.phase == "settling":
            total = fresh if self._since_rise is None else self._since_rise.plus(fresh)
            self._since_rise = total.in_units(running.deviations)

    def _trials(self) -> Trials:
        context, progress = self._context, self._progress
        rows: Tensor = context.probe
        if not progress.wide:  # take the parts of the probe in turn, so that the search does not overfit one
            parts = rows.tensor_split(max(1, len(rows) * context.group.size // _SEARCH_ROWS))
            rows = parts[progress.reviews % len(parts)]
        seed = derive_seed(context.seed, "search", progress.steps)
        trials = Trials(rows, context.n_rows, context.gaps, self._settings, self._cap, seed, context.group)
        progress.crowded &= self.parameters.n_features >= self._cap
        return trials.halved() if progress.crowded else trials

    def _adopt(self, fit: Fit) -> None:
        """Take over a trial's model with its statistics, in which a newborn has as much history as the others."""
        self.parameters, self._statistics = fit.parameters, fit.statistics
        self._progress.cold_passes = 2

    def _review_is_due(self) -> bool:
        """A changed model first meets other rows, if there are any."""
        progress = self._progress
        at_once = progress.failures or self._context.n_rows <= _SEARCH_ROWS
        enough = progress.updates_since_check >= (1 if at_once else _UPDATES_PER_CHECK)
        return enough or progress.steps_since_check >= _MAX_STEPS_PER_CHECK

    def _review(self, trials: Trials, current: Fit) -> tuple[int, int]:
        progress = self._progress
        move = review(trials, current, thorough=not progress.wide)
        progress.reviews += 1
        progress.steps_since_check, progress.updates_since_check = 0, 0.0
        progress.failures = progress.failures + 1 if move.fit is None else 0
        at_cap, rows_left = self.parameters.n_features >= self._cap, self._context.n_rows > trials.n_rows
        worth_retrying = move.contested and (rows_left or not trials.crowded)
        exhausted = progress.failures >= (_TRIES_AT_CAP if at_cap and worth_retrying else 1)
        if exhausted and not at_cap and not progress.wide:
            progress.wide = True
        elif exhausted or progress.reviews >= self._max_reviews:
            progress.phase, progress.failures, progress.wide = "settling", 0, False
        if move.fit is not None:
            self._adopt(move.fit)
        elif not rows_left:  # what the review gained on its rows holds for all
            self.parameters, self._statistics = current.parameters, current.statistics
            if progress.phase == "settling":  # and its score stands in for a first check
                progress.checks, progress.best_score = 1, current.log_likelihood / trials.n_rows
        return move.births, move.deaths

    def _check_convergence(self) -> None:
        """Judge the average since the last rise. If there is no new rise, those rows open the averaging."""
        progress = self._progress
        progress.checks += 1
        progress.updates_since_check = 0.0
        assert self._since_rise is not None
        parameters, statistics = maximise(self._since_rise, self.parameters)
        score, distinct = self._trials().score(parameters), min(statistics.rows, self._context.n_rows)
        noisiness = max(1.0, _ROWS_PER_WEIGHT * parameters.weights.numel() / distinct)
        rose = score > progress.best_score + self._settings.tolerance * noisiness
        progress.failures, progress.best_score = 0 if rose else progress.failures + 1, max(score, progress.best_score)
        # One check can fail by chance. A second costs nothing while the average still lacks rows.
        enough = 2 if statistics.rows < self._context.n_rows else 1
        if progress.failures >= enough or progress.checks >= _MAX_SETTLING_CHECKS:
            progress.phase, progress.averaged_rows = "averaging", statistics.rows
            self.parameters, self._statistics, self._since_rise = parameters, statistics, None
        elif rose and progress.checks > 1:  # the first only sets the score
            self._since_rise = None
