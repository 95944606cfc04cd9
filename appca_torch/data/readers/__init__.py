"""Open one file, of any supported format, as a stream of chunks."""

from pathlib import Path

import numpy as np

from appca_torch.data.options import ReadOptions, select_channels
from appca_torch.data.readers.folders import recording_files
from appca_torch.data.recording import Chunk, Column, Stream

__all__ = ["open_file", "recording_files"]


def open_file(path: Path, options: ReadOptions) -> Stream:
    import polars as pl

    if path.suffix == ".npy":
        values = np.load(path, mmap_mode="r")
        names, named = [f"ch{i}" for i in range(values.shape[1])], False
    else:
        named = path.read_text()[0].isalpha()
        table = pl.read_csv(path, has_header=named, infer_schema_length=None)
        values = table.to_numpy()
        names = table.columns if named else [f"ch{i}" for i in range(table.width)]
    chosen = select_channels(names, options.channels)
    channels = [names[i] for i in chosen]
    return Stream(
        channels,
        lambda: iter([Chunk(np.asarray(values[:, chosen], dtype=np.float64))]),
        "table",
        [Column(name, "channel") for name in channels],
        [path],
        named,
        rate=options.rate,
    )
