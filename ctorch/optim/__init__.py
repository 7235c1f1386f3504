"""Solvers. They know nothing of tomography."""

from ctorch.optim.parts import Bounds, Diagonal, SoftThreshold
from ctorch.optim.protocols import Constraint, Preconditioner, Proximal, Structured
from ctorch.optim.state import Method, Record, State

__all__ = [
    "Bounds",
    "Constraint",
    "Diagonal",
    "Method",
    "Preconditioner",
    "Proximal",
    "Record",
    "SoftThreshold",
    "State",
    "Structured",
]
