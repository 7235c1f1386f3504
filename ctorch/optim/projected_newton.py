"""Newton's method within bounds: a Cauchy point, conjugate gradients and a trust region."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ctorch._checks import require_positive
from ctorch.optim.elementwise import Bounds
from ctorch.optim.linear import Operator
from ctorch.optim.newton import HessianModel, exact_hessian, solve_newton
from ctorch.optim.problem import Point, Problem
from ctorch.optim.protocols import Preconditioner
from ctorch.optim.state import AT_PRECISION, Method, Stalled, State
from ctorch.optim.vectors import dot, norm

_SUFFICIENT_DECREASE = 0.1
_CAUCHY_RADIUS_FRACTION = 0.8
_MAX_HALVINGS = 50
_NEWTON_TRIALS = 6


@dataclass
class NewtonMemory:
    #: The radius of the trust region, in the maximum norm.
    radius: float = math.inf
    #: The number of conjugate gradient iterations in each step taken.
    cg_iterations: list[int] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ProjectedNewton(Method[NewtonMemory]):
    """The bound-constrained method of Hu 2019, chapter 4.

    A projected search along -g finds the Cauchy point. The elements that it leaves on a bound stay
    there, conjugate gradients minimise `gᵀd + ½ dᵀHd` over the rest, and the result is projected on
    the bounds and on the trust region `‖d‖∞ ≤ Δ`. No step is worse than the Cauchy point. The
    search starts at `1 / ‖H·1‖∞`, which amounts to scaling the objective by the Hessian's norm.

    Args:
        hessian: `methods.gauss_newton_hessian` makes this the Gauss-Newton method.
        preconditioner: a function of x, for one that is made anew in every step.
        cg_tol, max_cg: the relative residual and the count at which the inner solve ends.
        cg_atol: the solve also ends after an iteration that leaves `rᵀMr` below this, for the
            residual `r` and the preconditioner `M` on the free elements. With `cg_tol=0` this is
            the rule of Hu's Algorithm 2. It depends on the scales of the objective and of `M`, so
            one value means different accuracies for different preconditioners.
    """

    hessian: HessianModel = staticmethod(exact_hessian)  # noqa: RUF009
    preconditioner: Callable[[Tensor], Preconditioner] | None = None
    cg_tol: float = 0.05
    max_cg: int = 50
    cg_atol: float = 0.0

    _restartable = True

    def __post_init__(self) -> None:
        require_positive("cg_atol", self.cg_atol, or_zero=True)
        require_positive("cg_tol", self.cg_tol, or_zero=self.cg_atol > 0)
        require_positive("max_cg", self.max_cg)

    def new_memory(self) -> NewtonMemory:
        return NewtonMemory()

    def step(self, problem: Problem, state: State[NewtonMemory]) -> None:
        bounds, point, radius = problem.constraint or Bounds(), state.point, state.memory.radius
        if not isinstance(bounds, Bounds):
            raise ValueError(
                f"projected Newton keeps to bounds only, got {type(bounds).__name__}; "
                "use 'interior-point' or 'lbfgs'"
            )
        x, gradient = point.x, point.gradient
        assert gradient is not None
        hessian = self.hessian(problem, point)
        preconditioner = (
            problem.preconditioner if self.preconditioner is None else self.preconditioner(x)
        )
        best = cauchy = _cauchy_point(problem, point, bounds, hessian, radius)

        low, high = bounds.limits(x)
        free = (cauchy.x > low) & (cauchy.x < high)
        solution = solve_newton(
            hessian,
            (gradient + hessian(cauchy.x - x)) * free,
            lambda v: bounds.restrict_(v, free),
            lambda v: (
                v if preconditioner is None else preconditioner.multiply_on_face(v, bounds, free)
            ),
            max_iter=self.max_cg,
            tol=self.cg_tol,
            least_product=self.cg_atol,
        )
        box = bounds
        if math.isfinite(radius):
            box = Bounds(torch.maximum(low, x - radius), torch.minimum(high, x + radius))
        for halvings in range(_NEWTON_TRIALS):
            target = cauchy.x + solution.x / 2**halvings
            target = (
                box.project_(target)
                if preconditioner is None
                else preconditioner.project_(box, target)
            )
            trial = problem.evaluate(target, gradient=False)
            if trial.value <= cauchy.value:
                best = trial
                break

        move = best.x - x
        predicted = -dot(gradient, move) - dot(move, hessian(move)) / 2
        actual, length = point.value - best.value, move.abs().max().item()
        if not actual > 0:
            raise Stalled(AT_PRECISION, converged=True)
        state.point = problem.evaluate(best.x, best.parts)
        if actual < 0.25 * predicted:
            state.memory.radius = length / 2
        elif actual > 0.75 * predicted:
            state.memory.radius = max(radius, 2 * length)
        state.memory.cg_iterations.append(solution.iterations)
        state.step, state.distance = length, norm(move)


def _cauchy_point(
    problem: Problem, point: Point, bounds: Bounds, hessian: Operator, radius: float
) -> Point:
    """The first of `P(x - αg)`, halving α, in the trust region that lowers f enough; else x."""
    x, gradient = point.x, point.gradient
    assert gradient is not None
    # Schur's bound on the norm of a matrix with no negative entry.
    size = hessian(torch.ones_like(x)).abs().max().item()
    length = 1 / size if 0 < size < math.inf else (norm(x) or 1.0) / norm(gradient)
    for _ in range(_MAX_HALVINGS):
        target = bounds.project_(x - length * gradient)
        move, length = target - x, length / 2
        if not move.any():
            break
        if move.abs().max() <= _CAUCHY_RADIUS_FRACTION * radius:
            trial = problem.evaluate(target, gradient=False)
            if trial.value <= point.value + _SUFFICIENT_DECREASE * dot(gradient, move):
                return trial
    return point
