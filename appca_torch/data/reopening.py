"""Open a file the way a model's training files were opened, as far as that suits it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from appca_torch.data.options import ReadOptions
from appca_torch.data.preparation import Preparation
from appca_torch.data.readers import open_file
from appca_torch.data.recording import Stream
from appca_torch.data.settings import READER_KEYS
from appca_torch.errors import InputError

# A new file may lack the labels, or the time, or be of another format: these are given up in turn.
GIVEN_UP = (
    (),
    ("label",),
    ("time", "time_unit", "date_format"),
    ("channels",),
    ("key", "transpose", "header", "encoding", "separator", "decimal"),
)


def open_like_training(path: Path, given: ReadOptions, preparation: Preparation) -> Stream:
    """The first way of opening the file that shows the model's channels. Options in `given` always hold."""
    first: Stream | InputError | None = None
    for options in _ways(given, preparation):
        try:
            stream = _with_model_channels(open_file(path, options), path, options, preparation)
        except InputError as error:
            first = first or error
            continue
        if _suits(stream, preparation):
            return stream
        first = first if isinstance(first, Stream) else stream
    if isinstance(first, InputError):
        raise first
    assert first is not None
    return first


def _ways(given: ReadOptions, preparation: Preparation) -> Iterator[ReadOptions]:
    # The rate is a fact about one file; for a file that tells none, the model's rate is assumed later.
    carried: dict[str, Any] = {
        k: v for k, v in preparation.reader.items() if k in READER_KEYS and k != "rate"
    }
    if preparation.named and not preparation.joined:
        carried.pop("channels", None)
    explicit = {key: value for key, value in vars(given).items() if value is not None}
    tried = []
    for keys in GIVEN_UP:
        carried = {key: value for key, value in carried.items() if key not in keys}
        options = ReadOptions(**carried | explicit)
        if options not in tried:
            tried.append(options)
            yield options


def _wanted(preparation: Preparation) -> set[str]:
    """The model's channels, as single files would name them."""
    return {
        name.removeprefix(f"{tag}_") for name in preparation.channels for tag in preparation.joined or [""]
    } | set(preparation.channels)


def _with_model_channels(
    stream: Stream, path: Path, options: ReadOptions, preparation: Preparation
) -> Stream:
    """A channel of the model stays one even if, in this file, it looks like a label or an index."""
    wanted = _wanted(preparation) if preparation.named and options.channels is None else set()
    mistaken = [c.name for c in stream.columns if c.name in wanted and c.role not in ("channel", "empty")]
    return open_file(path, replace(options, channels=[*stream.channels, *mistaken])) if mistaken else stream


def _suits(stream: Stream, preparation: Preparation) -> bool:
    if stream.named and not _wanted(preparation).isdisjoint(stream.channels):
        return True
    return bool(preparation.joined) or len(stream.channels) in (
        len(preparation.channels),
        len(preparation.columns),
    )
