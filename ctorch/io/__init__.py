"""Files in and out: scans, tables and results."""

from ctorch.io.atomic import atomic_write
from ctorch.io.correction import corrected_scan
from ctorch.io.formats import read_scan
from ctorch.io.scan import Scan, Tube

__all__ = ["Scan", "Tube", "atomic_write", "corrected_scan", "read_scan"]
