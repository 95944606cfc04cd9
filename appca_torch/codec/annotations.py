"""One chunk's time stamps and labels, which come back exactly."""

import numpy as np

from appca_torch.codec.container import Source, require, varints
from appca_torch.codec.deltas import read_deltas, write_deltas
from appca_torch.codec.grids import Grid, Kind, choose_grid
from appca_torch.codec.header import Header
from appca_torch.data.recording import Recording


def write_annotations(recording: Recording, rows: slice) -> bytes:
    data = b""
    if recording.stamps is not None:
        data += _write_stamps(np.asarray(recording.stamps[rows]))
    if recording.label_codes is not None:
        codes = np.asarray(recording.label_codes[rows])
        starts = np.r_[0, np.flatnonzero(np.diff(codes)) + 1]
        data += varints(len(starts)) + write_deltas(np.c_[starts, codes[starts]])
    return data


def read_annotations(source: Source, header: Header, n_rows: int) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The stamps, and the labels' codes."""
    stamps = codes = None
    if header.clock is not None:
        grid = Grid.read(source, None, n_rows) if source.varint(1) else None
        levels = read_deltas(source, n_rows)[:, 0]
        stamps = grid.values(levels) if grid else levels
    if header.label_names is not None:
        starts, codes = read_deltas(source, source.varint(n_rows, 1), 2).T
        lengths = np.diff(np.r_[starts, n_rows])
        require(starts[0] == 0 and ((lengths > 0) & (lengths <= n_rows)).all())
        require(((codes >= -1) & (codes < len(header.label_names))).all())
        codes = np.repeat(codes, lengths)
    return stamps, codes


def _write_stamps(stamps: np.ndarray) -> bytes:
    if stamps.dtype.kind != "f":
        return varints(0) + write_deltas(stamps)
    stamps = stamps.astype(np.float64)
    grid = choose_grid(stamps, 0.0) if np.isfinite(stamps).all() else Grid(Kind.FLOAT64)
    return varints(1) + grid.to_bytes() + write_deltas(grid.levels(stamps))
