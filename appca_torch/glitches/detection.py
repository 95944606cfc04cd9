"""Finding the rule for a recording's glitches.

However heavy a true tail is, smaller values lead up to its largest. So a glitch is a value beyond a *gap*: several
times further out than the values before it, in its channel or given the rest of its row. Clipping is a pile of
equal values at a channel's end.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from appca_torch.glitches.events import jolts, true_events
from appca_torch.glitches.rule import Agreement, GlitchRule
from appca_torch.glitches.tails import (
    Bulk,
    Tail,
    chunks_of,
    collect_tail,
    finite,
    measure_bulk,
    rarely_passed,
    sample_numbers,
)

_GAP = 3.0
_FEW_ROWS = 300  # with fewer, wide gaps come by chance
_TINY = 30
_LEVEL_STEP = 0.01  # of the reading
_SMALLEST_SENTINEL = 99.0
_PILE = 3  # times the values at the next levels
_MOST_CLIPPED = 0.25  # a larger pile is where the channel rests
_FEWEST_LEVELS = 16  # of a channel that can clip, unlike a switch
_MOST_CHANNELS = 256  # that are compared with each other


def find_glitches(values: np.ndarray) -> GlitchRule:
    """The rule for [N, D] raw rows of any real dtype, NaN where missing. One pass, in bounded memory."""
    numbers = sample_numbers(len(values))
    sample = finite(values[numbers])
    if len(sample) == len(values):
        return find_in_stream(sample, numbers, None)
    return find_in_stream(sample, numbers, chunks_of(values))


def find_in_stream(
    sample: np.ndarray,
    numbers: np.ndarray | None,
    chunks: Iterable[np.ndarray] | None,
    share: Callable[[Tail], Tail] = lambda tail: tail,
) -> GlitchRule:
    """The rule for rows that arrive in `chunks`, or else for `sample` alone.

    Args:
        sample: a fair sample of the rows, from `finite`.
        numbers: its row numbers, if they are known.
        share: turns this process's tail into that of all processes.
    """
    if len(sample) < 4 or not sample.shape[1]:
        return GlitchRule.keeping_all(sample.shape[1])
    gap = _GAP * max(1.0, _FEW_ROWS / len(sample)) * max(1.0, _TINY / len(sample))
    with np.errstate(all="ignore"):
        bulk, rows = measure_bulk(sample), sample
        places = np.full(len(sample), -1) if numbers is None else numbers
        if chunks is not None:
            tail = share(collect_tail(chunks, sample, bulk, _climb(bulk.distances(sample), bulk.radius, gap)))
            places = _places_in(tail, sample) if numbers is None else numbers
            new = ~np.isin(tail.numbers, places)
            rows, places = np.concatenate([sample, tail.rows[new]]), np.concatenate([places, tail.numbers[new]])
        limit = gap * _honest_reach(rows, places, bulk, gap, len(sample))
        rule = replace(GlitchRule.keeping_all(len(limit)), low=bulk.centre - limit, high=bulk.centre + limit)
        inside = rule.clean(rows)
        rule = replace(rule, rails=_rails(inside, len(sample)))
        inside = rule.clean(rows) if not np.isnan(rule.rails).all() else inside
        agreement = _agreement(inside, len(sample), gap)
    return replace(rule, agreement=agreement, found=inside is not rows or agreement is not None)


def _places_in(tail: Tail, sample: np.ndarray) -> np.ndarray:
    """The numbers of those rows of the sample that are in the tail too, and −1 for the others."""
    known = {row.tobytes(): number for row, number in zip(tail.rows, tail.numbers.tolist(), strict=True)}
    return np.array([known.pop(row.tobytes(), -1) for row in sample])


def _climb(distances: np.ndarray, reach: np.ndarray, gap: float) -> np.ndarray:
    """[D]: how far out each column of `distances` goes from `reach` on, before its first gap."""
    reach = np.array(reach)
    columns = np.ascontiguousarray(distances.T)
    for d in np.flatnonzero(columns.max(1) > reach):
        steps = np.append(reach[d], np.sort(columns[d][columns[d] > reach[d]]))
        reach[d] = steps[np.append(steps[1:] > gap * steps[:-1], True).argmax()]
    return reach


def _honest_reach(rows: np.ndarray, numbers: np.ndarray, bulk: Bulk, gap: float, n_sampled: int) -> np.ndarray:
    """[D]: the distance from the centre of each channel's furthest true value."""
    distances = bulk.distances(rows)
    start = bulk.radius.copy()
    if (level := start == 0).any():
        # A channel that holds one value, or two, has no spread to judge by: it borrows the widest.
        widest = _climb(distances, start, gap)[np.isfinite(start)].max()
        start[level] = max(widest, _SMALLEST_SENTINEL / gap * 0.99)
    if n_sampled < _TINY:  # a few values may be close by chance
        start = np.maximum(start, np.median(start))
    # A slow reading, such as a temperature, sits on a few levels close to each other.
    start = np.where(_holds_levels(rows[:n_sampled]), np.maximum(start, _LEVEL_STEP * np.abs(bulk.centre)), start)
    # Spikes of all sizes would lead up to each other, so those that are plain from their neighbours lead nowhere.
    bar = np.maximum(
        np.minimum(rarely_passed(distances[:n_sampled].T), _climb(distances[:n_sampled], start, gap)), start
    )
    abrupt = jolts(distances, rows, numbers, bar)
    steps = np.where(abrupt, 0.0, distances) if abrupt.any() else distances
    reach = _climb(steps, start, gap)
    littered = _littered(distances, numbers, start, reach)
    ceiling = np.where(littered, 5 * start, np.inf)
    reach = np.minimum(reach, ceiling)
    if (beyond := distances > gap * reach).any():
        offsets = np.nan_to_num(rows - bulk.centre)
        honest = true_events(offsets, rows, numbers, start, reach, beyond.any(1), np.any(abrupt, axis=1), n_sampled)
        reach = np.minimum(_climb(steps, np.maximum(reach, distances[honest].max(0, initial=0.0)), gap), ceiling)
    return reach


def _holds_levels(sample: np.ndarray) -> np.ndarray:
    """[D] bool: channels in which one value fills a sixth of the rows."""
    columns = np.sort(sample[:: len(sample) // 256 + 1].T)
    step = max(1, columns.shape[1] // 6)
    return (columns[:, step:] == columns[:, :-step]).any(1)


def _littered(distances: np.ndarray, numbers: np.ndarray, radius: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """[D] bool: channels with so many random numbers that they leave no gap. Each stands alone in its row and time."""
    littered = reach > 300 * radius
    if littered.any():
        far = distances > 30 * radius
        alone = far.sum(1) == 1
        for d in np.flatnonzero(littered):
            own = numbers[far[:, d]]
            littered[d] = (alone[far[:, d]] & ~np.isin(own + 1, own[own > 0])).mean() > 0.6
    return littered


def _rails(rows: np.ndarray, n_sampled: int) -> np.ndarray:
    """[2, D]: the ends at which far more values lie than at the levels next to them."""
    n_channels = rows.shape[1]
    ends, counts, usual = np.full((2, n_channels), np.nan), np.zeros((2, n_channels)), np.ones((2, n_channels))
    columns = np.ascontiguousarray(rows.T)
    if all((columns == end.reduce(columns, 1, keepdims=True)).sum(1).max() <= _PILE for end in (np.fmin, np.fmax)):
        return ends
    for d, column in enumerate(np.sort(columns)):
        column = column[: column.searchsorted(np.nan)]
        sizes = np.diff(np.flatnonzero(np.concatenate([[True], column[1:] != column[:-1], [True]])))
        if len(sizes) >= _FEWEST_LEVELS:
            ends[:, d], counts[:, d] = column[[0, -1]], sizes[[0, -1]]
            usual[:, d] = sizes[1:6].max(), sizes[-6:-1].max()
    piled = (counts > _PILE * usual) & (ends[1] - ends[0] > _LEVEL_STEP * np.abs(ends[0]))
    for side, d in np.argwhere(piled):  # a stretch that was recorded twice makes no pile
        piled[side, d] = len({row.tobytes() for row in rows[rows[:, d] == ends[side, d]][:1024]}) > 3
    if not piled.any():
        return np.full((2, n_channels), np.nan)
    sample = rows[:n_sampled]
    common = np.array([(sample == end).sum(0) for end in ends]) > _MOST_CLIPPED * (~np.isnan(sample)).sum(0)
    piled &= ~common
    piled &= (ends != 0) | piled[::-1]  # a force or a light level stops at zero by nature
    # Sensors of one kind share their rails, so there even a single value is clipped.
    shared = np.isin(np.abs(ends), np.abs(ends[piled])) & (ends != 0) & ~common
    return np.where(piled | shared, ends, np.nan)


def _agreement(rows: np.ndarray, n_sampled: int, gap: float) -> Agreement | None:
    """Only if some value is beyond a gap in how far values lie from what the rest of their row predicts."""
    n_channels = rows.shape[1]
    complete = ~np.isnan(rows).any(1)
    n_sampled = int(complete[:n_sampled].sum())
    if not 3 <= n_channels <= _MOST_CHANNELS or n_sampled < max(_FEW_ROWS, 10 * n_channels):
        return None
    rows = rows if complete.all() else rows[complete]
    centre = rows.mean(0)
    covariance = (rows - centre).T @ (rows - centre) / len(rows)
    if not np.isfinite(covariance).all():
        return None
    # A switch, or a channel that hardly leaves one value, surprises whenever it moves.
    varied = ~_holds_levels(rows[:n_sampled])
    unit = np.where(covariance.diagonal() > 0, np.sqrt(covariance.diagonal()), 1.0)
    precision = np.linalg.inv(covariance / np.outer(unit, unit) + 1e-6 * np.eye(n_channels))
    agreement = Agreement(centre, precision, unit, n_channels + 5 * (2 * n_channels) ** 0.5, np.zeros(n_channels))
    surprise, alone = agreement.surprises(rows)
    # Rows that are odd in several channels at once are events, and vouch for as much in their main one.
    main = surprise == surprise.max(1, keepdims=True)
    events = (surprise * (main & ~alone)).max(0)
    limit = np.where(varied, gap * _climb(surprise * main, np.maximum(events, 2.0), gap), np.inf)
    return agreement._replace(limit=limit) if (alone & (surprise > limit)).any() else None
