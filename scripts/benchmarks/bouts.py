"""Bouts, the temporal fit and the live encoder, beside their row-by-row counterparts."""

from functools import partial

import numpy as np

from appca_torch import AdaptivePCA, LiveEncoder, find_bouts
from appca_torch.data.datasets.simulated import RATE, make_simulated
from appca_torch.data.datasets.synthetic import make_rhythms
from benchmarks.timing import header, row, timed, timed_in_turns

_PUSHES = 2000


def along_time(n_rows: int) -> None:
    minutes = n_rows / RATE / 60
    many = {"n_channels": 30, "usage": (0.4, 0.2, 0.1, 0.3) * 4, "frequencies": tuple(np.linspace(0.7, 8, 16))}
    recordings = {
        "Simulated": (make_simulated(minutes).values, RATE),
        "Rhythms of amplitude 4": (make_rhythms(minutes * 2 / 3).values, 50.0),
        "The same at 25 Hz": (make_rhythms(minutes * 2 / 3, rate=25).values, 25.0),
        "Rhythms of amplitude 0.8": (make_rhythms(minutes * 2 / 3, amplitude=0.8).values, 50.0),
        "Sixteen rhythms": (make_rhythms(minutes * 2 / 3, **many).values, 50.0),
    }
    names = (
        "Temporal fit, seconds",
        "/ hybrid fit",
        "`find_bouts`, µs a row",
        "/ `activation`",
        "Live push of a row, ms",
    )
    header("Recording", "Rows", "K", *names)
    for name, (values, rate) in recordings.items():
        model = AdaptivePCA(sampler="temporal", rate=rate)
        hybrid, temporal = timed_in_turns(partial(AdaptivePCA().fit, values), partial(model.fit, values))
        encoder, live = model.encoder_, LiveEncoder(model.encoder_, rate)
        by_row, chained = timed_in_turns(
            partial(encoder.activation, values), partial(find_bouts, encoder, values, rate)
        )
        pushes = timed(partial(_push_singly, live, values[:_PUSHES]))[0] / len(values[:_PUSHES])
        speeds = temporal, temporal / hybrid, 1e6 * chained / len(values), chained / by_row, 1e3 * pushes
        row(name, f"{len(values):,}", encoder.n_components, *speeds)


def _push_singly(live: LiveEncoder, values: np.ndarray) -> None:
    for one in values:
        live.push(one)
