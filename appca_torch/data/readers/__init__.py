"""Open one file, of any supported format, as a stream of chunks."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from appca_torch.data.options import ReadOptions
from appca_torch.data.readers.folders import recording_files
from appca_torch.data.recording import Chunk, Stream
from appca_torch.errors import InputError

if TYPE_CHECKING:
    from appca_torch.data.readers.table import Table

__all__ = ["open_file", "open_table", "recording_files"]

# Readers are named, not imported, so that each file pays only for its own libraries.
SIGNATURES = {
    b"\x93NUMPY": "arrays.open_npy",
    b"PAR1": "parquet.open_parquet",
    b"\x89HDF": "archives.open_hdf5",
    b"MATLAB 5.0": "archives.open_matlab",
    b"\xd0\xcf\x11\xe0": "sheets.open_workbook",
    b"\xffBIOSEMI": "edf.open_edf",
    b"MD\xfc\x03": "actigraphy.open_actigraphy",
    b"Device Identity": "actigraphy.open_actigraphy",
}
ZIP_MEMBERS = {
    "xl/": "sheets.open_workbook",
    "content.xml": "sheets.open_workbook",
    "log.bin": "gt3x.open_gt3x",
    "activity.bin": "gt3x.open_gt3x",
}
SUFFIXES = {
    ".npy": "arrays.open_npy",
    ".parquet": "parquet.open_parquet",
    ".h5": "archives.open_hdf5",
    ".hdf5": "archives.open_hdf5",
    ".mat": "archives.open_matlab",
    ".edf": "edf.open_edf",
    ".cwa": "actigraphy.open_actigraphy",
    ".json": "tsdf.open_tsdf",
}


def open_file(path: Path, options: ReadOptions) -> Stream:
    """Work out a file's layout from its start. Every error, now or while reading, names the file."""
    from appca_torch.data.readers.stream import to_stream

    with _blaming(path):
        stream = to_stream(path, open_table(path, options), options)
    read = stream.chunks

    def chunks() -> Iterator[Chunk]:
        with _blaming(path):
            yield from read()

    stream.chunks = chunks
    return stream


def open_table(path: Path, options: ReadOptions) -> "Table":
    """The file's columns as it has them, before any is given a role."""
    module, function = _reader(path).split(".")
    return getattr(import_module(f"{__name__}.{module}"), function)(path, options)


def _reader(path: Path) -> str:
    """By content first, since files get renamed."""
    if not path.is_file():
        raise InputError("it is not a file." if path.exists() else "there is no such file. Check the path.")
    with path.open("rb") as file:
        start = file.read(516)
    if not start:
        raise InputError("it is empty. Export or copy it again.")
    if start.startswith(b"version https://"):
        raise InputError("it is a Git LFS pointer, not the data. Fetch the data with: git lfs pull")
    if start[512:] == b"\x89HDF":  # after MATLAB's own header
        return "archives.open_hdf5"
    for signature, reader in SIGNATURES.items():
        if start.startswith(signature):
            return reader
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if all(member.endswith(".npy") for member in members):
            return "archives.open_npz"
        for prefix, reader in ZIP_MEMBERS.items():
            if any(member.startswith(prefix) for member in members):
                return reader
        raise InputError("it is a zip archive. Unpack it and give the folder or a file in it.")
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise InputError("it is a pickle, which is unsafe to load. Save the data as Parquet, CSV or .npy.")
    if path.suffix.lower() == ".bin" and any(p.suffix == ".json" for p in recording_files(path.parent)):
        raise InputError("it seems to be part of a TSDF recording. Give the .json file beside it.")
    return SUFFIXES.get(path.suffix.lower(), "text.open_text")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: permission to read it is denied. Change its permissions.") from None
    except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"{path}: it is damaged or cut short ({cause}). Export or copy it again.") from error
