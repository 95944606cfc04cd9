"""Whole fits. The peers are told K; AdaptivePCA is not."""

import contextlib
import io
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from recovery import matched_cosine
from sklearn.decomposition import PCA, FastICA, IncrementalPCA, MiniBatchDictionaryLearning

from appca_torch import AdaptivePCA
from appca_torch.data.datasets.synthetic import make_synthetic
from appca_torch.errors import InputError, import_extra
from benchmarks.recordings import RECORDINGS
from benchmarks.timing import SIZES, header, row, timed, timed_in_turns

_SCORED_ROWS = 3000


class Fitted(NamedTuple):
    directions: np.ndarray  # [K, D]
    denoise: Callable[[np.ndarray], np.ndarray]  # of the first rows


def _ours(values: np.ndarray, _: int, sampler: str = "hybrid") -> Fitted:
    model = AdaptivePCA(sampler=sampler).fit(values)
    return Fitted(model.components_, model.denoise)


def _scikit(make: Callable[..., Any], values: np.ndarray, k: int) -> Fitted:
    model = make(k).fit(values)
    directions = model.mixing_.T if isinstance(model, FastICA) else model.components_
    return Fitted(directions, lambda rows: model.inverse_transform(model.transform(rows)))


def _ppca_rs(values: np.ndarray, k: int) -> Fitted:
    ppca = import_extra("ppca_rs", "benchmark", "This peer")
    model = ppca.PPCATrainer(ppca.Dataset(values)).train(state_size=k, quiet=True)
    return Fitted(np.asarray(model.transform).T, lambda rows: model.smooth(ppca.Dataset(rows)).numpy())


def _mofa(values: np.ndarray, k: int) -> Fitted:
    with contextlib.redirect_stdout(io.StringIO()):
        entry = import_extra("mofapy2.run.entry_point", "benchmark", "This peer").entry_point()
        entry.set_data_matrix([[values.copy()]], likelihoods=["gaussian"])
        entry.set_model_options(factors=k, spikeslab_factors=True, spikeslab_weights=False)
        entry.set_train_options(seed=0, quiet=True)
        entry.build()
        entry.run()
    weights, factors = entry.model.nodes["W"].getExpectation()[0], entry.model.nodes["Z"].getExpectation()
    return Fitted(weights.T, lambda rows: factors[: len(rows)] @ weights.T + values.mean(0))


# name: the fit, the repeats, and the fraction of the rows that it gets
_CONTESTANTS: dict[str, tuple[Callable[[np.ndarray, int], Fitted], int, int]] = {
    "FastICA": (partial(_scikit, partial(FastICA, random_state=0)), 5, 1),
    "**AdaptivePCA**": (_ours, 5, 1),
    "AdaptivePCA, collapsed": (partial(_ours, sampler="collapsed"), 1, 1),
    "PCA": (partial(_scikit, PCA), 5, 1),
    "IncrementalPCA": (partial(_scikit, partial(IncrementalPCA, batch_size=16384)), 3, 1),
    "MiniBatchDictionaryLearning": (partial(_scikit, partial(MiniBatchDictionaryLearning, random_state=0)), 1, 1),
    "ppca-rs, 10 iterations": (_ppca_rs, 1, 10),
    "mofapy2, `spikeslab_factors`": (_mofa, 1, 30),
}


def whole_fits(n_rows: int) -> None:
    AdaptivePCA(sampler="collapsed", max_steps=2).fit(make_synthetic().values)  # compiling is timed under `cold`
    for n_channels, k in SIZES:
        data, reference = make_synthetic(n_rows, n_channels, k), None
        header(
            f"D = {n_channels}, K = {k}",
            "Rows",
            "Seconds",
            "/ FastICA",
            "K",
            "\\|cos\\|",
            "Error against the clean signal",
        )
        for name, (fit, repeats, fraction) in _CONTESTANTS.items():
            values = data.values[: n_rows // fraction]
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    seconds, fitted = timed(partial(fit, values, k), repeats)
            except InputError as error:
                row(name, error)
                continue
            reference = reference or seconds
            lengths = np.linalg.norm(fitted.directions, axis=1)
            units = fitted.directions[lengths > 0] / lengths[lengths > 0, None]  # mofapy2 can switch a factor off
            scored = values[:_SCORED_ROWS]
            error = np.abs(fitted.denoise(scored) - data.clean[: len(scored)]).mean()
            cosine = f"{matched_cosine(units, data.weights):.4f}"
            row(name, f"{len(values):,}", seconds, seconds / reference, len(units), cosine, error)


def _timed_fits(rows: np.ndarray, *models: Any) -> list[float]:
    with warnings.catch_warnings(action="ignore"):
        return timed_in_turns(*(partial(model.fit, rows) for model in models))


def by_size(n_rows: int) -> None:
    """The paper's shape, D = 15 and K = 8, from short to long and in both precisions."""
    header("Rows", "Type", "Seconds", "FastICA, seconds", "/ FastICA")
    for count, dtype in ((1000, "float64"), (n_rows // 10, "float64"), (n_rows, "float64"), (n_rows, "float32")):
        values = make_synthetic(count, 15, 8).values.astype(dtype)
        ours, theirs = _timed_fits(values, AdaptivePCA(), FastICA(8, random_state=0))
        row(f"{count:,}", dtype, ours, theirs, ours / theirs)


def real_fits(folder: Path) -> None:
    """FastICA and probabilistic PCA are told the K that AdaptivePCA finds."""
    names = "Rows", "Channels", "K", "Seconds", "FastICA, seconds", "/ FastICA", "Held-out nats a row", "PPCA's"
    header("Recording", *names)
    ratios = []
    for name, load in RECORDINGS.items():
        train, test = load(folder)
        with warnings.catch_warnings(action="ignore"):
            model = AdaptivePCA(random_state=0).fit(train)
        k = len(model.components_)
        ours, theirs = _timed_fits(train, model, FastICA(k, random_state=0))
        ratios.append(ours / theirs)
        scores = (f"{fitted.score(test):.3f}" for fitted in (model, PCA(k).fit(train)))
        row(name, f"{len(train):,}", train.shape[1], k, ours, theirs, ratios[-1], *scores)
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.3g}.")
