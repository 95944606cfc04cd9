"""Which files of a folder are recordings."""

import os
import re
from pathlib import Path

TEXT_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".data", ".asc", ".sto", ".mot"}
BINARY_SUFFIXES = {
    ".parquet",
    ".pq",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".xlsb",
    ".ods",
    ".npy",
    ".npz",
    ".h5",
    ".hdf5",
}
BINARY_SUFFIXES |= {".hdf", ".mat", ".edf", ".bdf", ".gt3x", ".cwa"}
PACKED_SUFFIXES = {".gz", ".bz2", ".xz"}
NOT_DATA = re.compile(
    r"(.*[ _.-])?(read_?me|licen[cs]e|copying|changelog|citation|requirements|checksums?|(md5|sha\d+)sums?)"
    r"([ _.-].*)?|notice|notes|info|meta_?data|manifest",
    re.IGNORECASE,
)


def recording_files(folder: Path) -> list[Path]:
    """The data files under a folder, in natural order: s2 before s10."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__"))]
        found += [path for name in names if _is_recording(path := Path(parent, name))]
    return sorted(found, key=lambda path: [natural_key(part) for part in path.relative_to(folder).parts])


def natural_key(name: str) -> tuple[list[str | int], str]:
    pieces = re.split(r"(\d+)", name.casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], name


def _is_recording(path: Path) -> bool:
    plain = path.with_suffix("") if path.suffix.lower() in PACKED_SUFFIXES else path
    suffix = plain.suffix.lower()
    if path.name.startswith((".", "~$")) or not path.is_file():
        return False
    if suffix == ".json":
        return b'"file_name"' in (head := _head(path)) and b'"channels"' in head  # a TSDF's metadata
    if suffix == ".bin":
        return _head(path).startswith(b"Device Identity")  # GENEActiv; others belong to a TSDF
    return suffix in BINARY_SUFFIXES or (suffix in TEXT_SUFFIXES and not NOT_DATA.fullmatch(plain.stem))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1 << 16)
