"""Solvers. They know nothing of tomography.

One loop runs every `Method`. Most methods are a `Descent`: a direction plus a step search.
`minimize` and the `torch.optim.Optimizer` classes are fronts on that loop.
"""

from ctorch.optim.descent import Descent
from ctorch.optim.directions import ConjugateGradient, QuasiNewton, Steepest
from ctorch.optim.front import METHODS, minimize
from ctorch.optim.linear import cg, cgls, power_method
from ctorch.optim.loop import Callback, RelativeChange, RelativeDecrease, Result
from ctorch.optim.optimizers import FISTA, LBFGS, NLCG, MethodOptimizer
from ctorch.optim.parts import Bounds, Diagonal, SoftThreshold
from ctorch.optim.protocols import Constraint, Preconditioner, Proximal, Structured
from ctorch.optim.proximal import ProximalGradient
from ctorch.optim.searches import Armijo, FixedStep, StrongWolfe
from ctorch.optim.state import Method, Record, State

__all__ = [
    "FISTA",
    "LBFGS",
    "METHODS",
    "NLCG",
    "Armijo",
    "Bounds",
    "Callback",
    "ConjugateGradient",
    "Constraint",
    "Descent",
    "Diagonal",
    "FixedStep",
    "Method",
    "MethodOptimizer",
    "Preconditioner",
    "Proximal",
    "ProximalGradient",
    "QuasiNewton",
    "Record",
    "RelativeChange",
    "RelativeDecrease",
    "Result",
    "SoftThreshold",
    "State",
    "Steepest",
    "StrongWolfe",
    "Structured",
    "cg",
    "cgls",
    "minimize",
    "power_method",
]
