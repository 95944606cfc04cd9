"""Read files to their ends, into arrays."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from appca_torch.data.inputs import short_names
from appca_torch.data.limits import MAX_LABELS
from appca_torch.data.loaded import Loaded, Rows, with_rows
from appca_torch.data.options import setting
from appca_torch.data.readers.describe import describe
from appca_torch.data.recording import Clock, Recording, Stream
from appca_torch.data.workspace import Workspace, progress_bar
from appca_torch.errors import InputError


def read_files(files: Sequence[Path], opener: Callable[[Path], Stream], workspace: Workspace) -> list[Loaded]:
    """Each file as it is. Only one is open at a time."""
    results: list[Loaded] = []
    sizes = [file.stat().st_size for file in files]

    def chunks(file: Path, name: str, size: int, bar: Any) -> Iterator[Rows]:
        stream = opener(file)
        labels: dict[str, int] = {}
        n_rows, shown = 0, 0
        for chunk in stream.chunks():
            if np.isinf(chunk.values).any():
                row, channel = np.argwhere(np.isinf(chunk.values))[0]
                raise InputError(
                    f"{file} has an infinite value in {stream.channels[channel]}, row {n_rows + row + 1:,}. "
                    f"Mend it, or set {setting('missing', chunk.values[row, channel])}."
                )
            codes = None if chunk.labels is None else _label_codes(chunk.labels, labels)
            if len(labels) > MAX_LABELS:
                raise InputError(f"{file} has over {MAX_LABELS:,} labels. Set {setting('label', 'none')}.")
            yield Rows(chunk.values, chunk.stamps, codes)
            n_rows += len(chunk.values)
            bar.update(int(chunk.progress * size) - shown)
            shown = int(chunk.progress * size)
        if not n_rows:
            raise InputError(f"{file} has no rows of data. Check the file, or leave it out.")
        results.append(_without_rows(stream, name, list(labels)))

    with progress_bar("Reading", sum(sizes), "B") as bar:
        stored = workspace.store(
            chunks(*file, bar) for file in zip(files, short_names(files), sizes, strict=True)
        )
    for loaded, rows in zip(results, stored, strict=True):
        loaded.recording = with_rows(loaded.recording, rows)
    return results


def _label_codes(labels: np.ndarray, known: dict[str, int]) -> np.ndarray:
    """Labels come in long runs, so only the first of each run is looked up."""
    if not len(labels):
        return np.empty(0, np.int32)
    starts = np.flatnonzero(np.concatenate([[True], labels[1:] != labels[:-1]]))
    codes = [
        known.setdefault(label, len(known)) if label else -1 for label in map(str, labels[starts].tolist())
    ]
    return np.repeat(np.array(codes, np.int32), np.diff(starts, append=len(labels)))


def _without_rows(stream: Stream, name: str, labels: list[str]) -> Loaded:
    recording = Recording(
        np.empty((0, len(stream.channels))),
        list(stream.channels),
        stream.rate and float(stream.rate),
        clock=stream.clock or Clock(),
        label_names=labels,
        sources=list(stream.sources),
        notes=list(stream.notes),
    )
    empty = [column.name for column in stream.columns if column.role == "empty"]
    units = list(stream.units or [""] * len(stream.channels))
    return Loaded(recording, name, stream.named, empty, units, describe(stream))
