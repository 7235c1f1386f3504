"""Alternating minimisation of an L1 data term with total variation (Magnani, 2015)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import require_positive
from ctorch._modules import uncompiled
from ctorch.geometry import Grid
from ctorch.objectives import DataTerm, Objective
from ctorch.objectives.penalties import Penalty
from ctorch.operators import FiniteDifferences, LinearOperator
from ctorch.optim import Method, Result, State, cgls, minimize
from ctorch.optim.problem import Problem
from ctorch.optim.state import Stalled
from ctorch.optim.vectors import norm


def alternating_minimization(
    projector: LinearOperator,
    data: Any,
    x0: Any,
    *,
    strength: float,
    data_smoothing: float,
    tv_smoothing: float,
    mask: Any = None,
    inner_iter: int = 10,
    carry_inner_iter: bool = False,
    **options: Any,
) -> Result:
    """Minimise ‖Ax - data‖₁ + strength · TV(x) by splitting off z ≈ Ax - data and w ≈ ∇x:

        ‖z‖₁ + ‖z - (Ax - data)‖² / (2 data_smoothing)
             + strength · (Σ |w| + ‖w - ∇x‖² / (2 tv_smoothing))

    Each iteration finds z and w by shrinkage, and then x by CGLS. In effect each norm becomes
    Huber's function, a parabola below its smoothing. Smaller smoothings are closer to the true
    norms, and converge more slowly.

    Args:
        projector: `A`, which may be a product such as `A @ blur`.
        data: line integrals, `(..., *geometry.shape)`.
        x0: the start, `(..., *grid.shape)`.
        strength: the weight of the total variation.
        data_smoothing: in the unit of the data.
        tv_smoothing: in the unit of `x` per mm.
        mask: false for rays to leave out; it broadcasts to `data`.
        inner_iter: the most CGLS steps in one iteration. CGLS also ends once the residual of its
            normal equations has fallen to a thousandth.
        carry_inner_iter: allow each iteration only as many steps as the one before took, as the
            thesis does.
        **options: the budgets, stopping rules, callbacks and `resume` of `minimize`.

    Returns:
        The result of `minimize`. Its value is that of the objective with Huber's functions.
    """
    projector = uncompiled(projector)
    if not isinstance(projector, LinearOperator) or projector.grid is None:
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
    method = _Alternating(misfit, variation, strength, inner_iter, carry_inner_iter)
    objective: Objective = misfit + strength * variation
    return minimize(objective, x0, method, **options)


class _HuberMisfit(DataTerm):
    def __init__(self, projector: LinearOperator, data: Any, smoothing: float, mask: Any) -> None:
        super().__init__(projector, data, mask=mask)
        require_positive("data_smoothing", smoothing)
        self.smoothing = smoothing

    def loss(self, expected: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        residual = expected - data
        slope = (residual / self.smoothing).clamp(-1, 1)
        return slope * (residual - slope * self.smoothing / 2), slope

    def information(self, expected: Tensor, data: Tensor) -> Tensor:
        return expected.new_full((), 1 / self.smoothing)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask


class _HuberVariation(Penalty):
    def __init__(self, grid: Grid, smoothing: float) -> None:
        super().__init__(grid)
        require_positive("tv_smoothing", smoothing)
        self.smoothing = smoothing
        self.differences = FiniteDifferences(grid.spacing)

    def forward(self, x: Tensor) -> Tensor:
        square, length = self._square_and_length(self.differences(x))
        # With `length = max(|g|, s)`, this is |g|² / 2s below the smoothing s and |g| - s/2 above.
        # Subtracting first keeps the digits of gradients far below s.
        return ((square / length + (length - self.smoothing)) / 2).sum(dtype=torch.float64)

    def shrinkage_residual(self, x: Tensor) -> Tensor:
        """∇x less its isotropic shrinkage."""
        gradient = self.differences(x)
        return gradient * (self.smoothing / self._square_and_length(gradient)[1])

    def _square_and_length(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        square = gradient.square().sum(-1 - self.grid.ndim, keepdim=True)
        # The inner clamp keeps the root's derivative finite; the outer gives the smoothing exactly.
        return square, square.clamp_min(self.smoothing**2 / 4).sqrt().clamp_min(self.smoothing)


@dataclass
class AlternatingMemory:
    #: The CGLS steps of the last iteration, if they limit those of the next.
    inner_iter: int | None = None


@dataclass(frozen=True)
class _Alternating(Method[AlternatingMemory]):
    misfit: _HuberMisfit
    variation: _HuberVariation
    strength: float
    inner_iter: int
    carry_inner_iter: bool = False

    def new_memory(self) -> AlternatingMemory:
        return AlternatingMemory()

    def step(self, problem: Problem, state: State[AlternatingMemory]) -> None:
        misfit, differences = self.misfit, self.variation.differences
        model = misfit._linearized(state.x, state.point.parts)
        balance = math.sqrt(self.strength * misfit.smoothing / self.variation.smoothing)
        # Each term minus its shrinkage is a residual of the least-squares problem in x.
        residual = misfit.data.to(state.x) - model.value
        on_rays = misfit.masked(residual.clamp_(-misfit.smoothing, misfit.smoothing))
        on_voxels = self.variation.shrinkage_residual(state.x).mul_(-balance)

        def forward(v: Tensor) -> Tensor:
            problem.count_evaluation()
            return _stack(misfit.masked(model.jvp(v)), differences(v).mul_(balance))

        def adjoint(stacked: Tensor) -> Tensor:
            problem.gradients += 1
            rays, voxels = stacked.split([on_rays.numel(), on_voxels.numel()])
            smooth = differences.adjoint(voxels.view_as(on_voxels))
            return model.vjp(rays.view_as(on_rays)).add_(smooth, alpha=balance)

        right = _stack(on_rays, on_voxels)
        limit = min(self.inner_iter, state.memory.inner_iter or self.inner_iter)
        solved = cgls(forward, adjoint, right, max_iter=limit, tol=1e-3)
        point = problem.evaluate(state.x + solved.x)
        # Each half of an iteration lowers the split objective, so only rounding can raise it.
        if not point.value < state.value:
            raise Stalled("the objective cannot be lowered at this precision", converged=True)
        state.point, state.step, state.distance = point, 1.0, norm(solved.x)
        state.memory.inner_iter = solved.iterations if self.carry_inner_iter else None


def _stack(rays: Tensor, voxels: Tensor) -> Tensor:
    return torch.cat([rays.reshape(-1), voxels.reshape(-1)])
