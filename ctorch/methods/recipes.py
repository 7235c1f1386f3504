"""Which start, solver and preconditioner suit which problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ctorch.geometry import FlatPanel
from ctorch.methods.backprojection import fbp
from ctorch.methods.orbit import Orbit
from ctorch.methods.task import Task
from ctorch.objectives import SumToOne
from ctorch.optim import Descent, Method, Preconditioner, QuasiNewton, RelativeDecrease, StrongWolfe
from ctorch.optim.front import as_method
from ctorch.optim.loop import StoppingRule
from ctorch.physics import PolyenergeticModel

_PAIRS = 5
# Beyond this many bytes of L-BFGS memory, conjugate gradients take over.
_MOST_SOLVER_BYTES = 1 << 30
_LEAST_ARC_FOR_FBP = 2.6  # radians


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How each solve of a task is carried out."""

    name: str
    method: Method
    #: From the penalty's strength.
    preconditioner: Callable[[float], Preconditioner | None]
    stop: Sequence[StoppingRule]


@torch.no_grad()
def choose_start(task: Task) -> tuple[str, Tensor]:
    """The name of a start, and the unknowns there: the flat image, unless another fits better."""
    better = _backprojection(task)
    if better is not None:
        better = better if task.constraint is None else task.constraint.project(better)
        fits = [task.term.value_at(x, task.term.linear_parts(x)) for x in (better, task.flat)]
        if fits[0] < fits[1]:
            return "filtered backprojection", better
    return "flat", task.flat


def choose_recipe(task: Task, method: str | Method | None, start: Tensor) -> Recipe:
    """The user's method or else a sound one, with its preconditioner and stopping rules."""
    if method is None and 2 * _PAIRS * start.numel() * start.itemsize <= _MOST_SOLVER_BYTES:
        name, solver = "lbfgs", as_method(Descent(QuasiNewton(pairs=_PAIRS), StrongWolfe()))
    else:
        solver = as_method("nlcg" if method is None else method)
        name = type(method).__name__ if isinstance(method, Method) else method or "nlcg"
    stop = [RelativeDecrease(1e-6, window=10)]
    return Recipe(name=name, method=solver, preconditioner=lambda _: None, stop=stop)


def _backprojection(task: Task) -> Tensor | None:
    """For one material on a scan that goes most of a half turn or more."""
    term, projector = task.term, task.term.operator
    is_xray = isinstance(task.model, PolyenergeticModel | SumToOne)
    one_material = task.model is projector or (is_xray and task.model.volume_shape[0] == 1)
    if not (one_material and isinstance(projector.geometry, FlatPanel) and task.processes == 1):
        return None
    try:
        if Orbit(projector.geometry, task.grid).arc < _LEAST_ARC_FOR_FBP:
            return None
    except ValueError:  # the views lie on no orbit
        return None
    paths = term.linear_parts(task.flat)[0]
    if is_xray:
        return fbp(projector, _thicknesses(task, paths), window="hann")
    known = term.data if term.mask is None else torch.where(term.mask, term.data, paths)
    return fbp(projector, known, window="hann")


def _thicknesses(task: Task, paths: Tensor) -> Tensor:
    """Each ray's length of material, by Newton's method on the log data; `paths` where masked."""
    term = task.term
    data, lengths = term.data.flatten(1), paths.flatten(1)
    target = data.clamp_min(1e-6 * data.amax(1, keepdim=True)).log()
    used = data > 0 if term.mask is None else (data > 0) & term.mask.expand_as(term.data).flatten(1)
    longest = 2 * max(max(task.grid.extent), lengths.max().item())
    for _ in range(4):
        log, slope = task.model.log_expected_and_slope(lengths)
        slope = slope[:, 0] * used
        step = ((target - log) * slope).sum(0) / slope.square().sum(0)
        lengths = lengths + step.nan_to_num(0.0, 0.0, 0.0).clamp(-longest, longest)
    return lengths.view_as(paths)
