"""Alternating minimisation of an L1 data term with total variation (Magnani, 2015)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import require_positive
from ctorch.geometry import Grid
from ctorch.objectives import DataTerm, Objective
from ctorch.objectives.penalties import Penalty
from ctorch.operators import FiniteDifferences, Projector
from ctorch.optim import Method, Result, State, cgls, minimize
from ctorch.optim.problem import Problem
from ctorch.optim.state import Stalled
from ctorch.optim.vectors import norm


def alternating_minimization(
    projector: Projector,
    data: Any,
    x0: Any,
    *,
    strength: float,
    data_smoothing: float,
    tv_smoothing: float,
    mask: Any = None,
    inner_iter: int = 10,
    **options: Any,
) -> Result:
    """Minimise ‖Ax - data‖₁ + strength · TV(x) by splitting off z ≈ Ax - data and w ≈ ∇x:

        ‖z‖₁ + ‖z - (Ax - data)‖² / (2 data_smoothing)
             + strength · (Σ |w| + ‖w - ∇x‖² / (2 tv_smoothing))

    Each iteration finds z and w by shrinkage, and then x by at most `inner_iter` steps of CGLS.
    That minimises both norms rounded off to a parabola below their smoothing (Huber's function),
    which is the result's value. Smaller smoothings are truer to the norms and converge more slowly.
    `options` are `minimize`'s budgets, rules, callbacks and `resume`.
    """
    if not isinstance(projector, Projector):
        raise TypeError(
            f"alternating minimisation needs a linear Projector, got {type(projector).__name__}"
        )
    if refused := sorted({"bounds", "constraint", "prox", "preconditioner"} & set(options)):
        raise ValueError(f"alternating minimisation takes no {refused[0]}; use method='sgp'")
    require_positive("strength", strength)
    require_positive("inner_iter", inner_iter)
    misfit = _HuberMisfit(projector, data, data_smoothing, mask)
    if misfit.total(misfit.data.new_ones(())) > 1:
        raise ValueError("alternating minimisation needs all the views in one process")
    variation = _HuberVariation(projector.grid, tv_smoothing)
    method = _Alternating(misfit, variation, strength, inner_iter)
    objective: Objective = misfit + strength * variation
    return minimize(objective, x0, method, **options)


class _HuberMisfit(DataTerm):
    def __init__(self, projector: Projector, data: Any, smoothing: float, mask: Any) -> None:
        super().__init__(projector, data, mask=mask)
        require_positive("data_smoothing", smoothing)
        self.smoothing = smoothing

    def loss(self, expected: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        residual = expected - data
        slope = (residual / self.smoothing).clamp(-1, 1)
        return slope * (residual - slope * self.smoothing / 2), slope

    def information(self, expected: Tensor, data: Tensor) -> Tensor:
        return expected.new_full((), 1 / self.smoothing)

    def keep(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask


class _HuberVariation(Penalty):
    def __init__(self, grid: Grid, smoothing: float) -> None:
        super().__init__(grid)
        require_positive("tv_smoothing", smoothing)
        self.smoothing = smoothing
        self.differences = FiniteDifferences(grid.spacing)

    def forward(self, x: Tensor) -> Tensor:
        square, length = self._sizes(self.differences(x))
        # |g|² / 2s below the smoothing s, where the length is held at s, and |g| - s/2 above it.
        return ((square / length + length - self.smoothing) / 2).sum(dtype=torch.float64)

    def leftover(self, x: Tensor) -> Tensor:
        """∇x less its isotropic shrinkage."""
        gradient = self.differences(x)
        return gradient * (self.smoothing / self._sizes(gradient)[1])

    def _sizes(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        square = gradient.square().sum(-1 - self.grid.ndim, keepdim=True)
        return square, square.clamp_min(self.smoothing**2).sqrt()


@dataclass
class AlternatingMemory:
    pass


@dataclass(frozen=True)
class _Alternating(Method[AlternatingMemory]):
    misfit: _HuberMisfit
    variation: _HuberVariation
    strength: float
    inner_iter: int

    def new_memory(self) -> AlternatingMemory:
        return AlternatingMemory()

    def step(self, problem: Problem, state: State[AlternatingMemory]) -> None:
        misfit, projector, differences = self.misfit, self.misfit.model, self.variation.differences
        balance = math.sqrt(self.strength * misfit.smoothing / self.variation.smoothing)
        # What shrinkage leaves of each term is the residual of the least squares problem in x.
        residual = misfit.data.to(state.x) - state.point.parts[0]
        on_rays = misfit.keep(residual.clamp_(-misfit.smoothing, misfit.smoothing))
        on_voxels = self.variation.leftover(state.x).mul_(-balance)

        def forward(v: Tensor) -> Tensor:
            problem.count_evaluation()
            return _stack(misfit.keep(projector(v)), differences(v).mul_(balance))

        def adjoint(stacked: Tensor) -> Tensor:
            problem.gradients += 1
            rays, voxels = stacked.split([on_rays.numel(), on_voxels.numel()])
            smooth = differences.adjoint(voxels.view_as(on_voxels))
            return projector.adjoint(rays.view_as(on_rays)).add_(smooth, alpha=balance)

        right = _stack(on_rays, on_voxels)
        change = cgls(forward, adjoint, right, max_iter=self.inner_iter, tol=1e-3).x
        point = problem.evaluate(state.x + change)
        # Each half of an iteration lowers the split objective, so only rounding can raise it.
        if not point.value < state.value:
            raise Stalled("the objective cannot be lowered at this precision", converged=True)
        state.point, state.step, state.distance = point, 1.0, norm(change)


def _stack(rays: Tensor, voxels: Tensor) -> Tensor:
    return torch.cat([rays.reshape(-1), voxels.reshape(-1)])
