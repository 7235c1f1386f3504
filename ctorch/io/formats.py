"""Telling the formats of scans apart."""

from pathlib import Path

from ctorch.io.atomic import PathLike
from ctorch.io.exchange import read_exchange
from ctorch.io.helsinki import read_helsinki
from ctorch.io.reading import reading
from ctorch.io.scan import Scan


def read_scan(path: PathLike, *, views: slice | None = None) -> Scan:
    """Read a scan in any supported format, told from the file's content."""
    with reading(path) as file:
        return _read(file, views or slice(None))


def _read(path: Path, views: slice) -> Scan:
    import h5py

    with open(path, "rb") as file:
        start = file.read(132)
    if start.startswith(b"MATLAB"):
        return read_helsinki(path, views)
    with h5py.File(path, "r") as file:
        return read_exchange(file, views)
