"""What the Newton methods share: a model of the Hessian, and the truncated solve with it."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ctorch.optim.linear import Operator, Solution, cg, cg_to_product
from ctorch.optim.problem import Point, Problem

#: Gives the map v ↦ Hv at a point, for a model H of the Hessian.
HessianModel = Callable[[Problem, Point], Operator]


def exact_hessian(problem: Problem, point: Point) -> Operator:
    """The objective's own Hessian, through autograd.

    Args:
        problem: holds the objective, and counts the products.
        point: where to take the Hessian.

    Returns:
        The map v ↦ Hv, on tensors like x.
    """
    return problem.hessian(point.x)


def solve_newton(
    hessian: Operator,
    gradient: Tensor,
    restrict_: Operator,
    precondition: Operator,
    *,
    shift: float = 0.0,
    max_iter: int,
    tol: float,
    least_product: float = 0.0,
) -> Solution:
    """Solve (H + shift · I) p = -gradient by truncated conjugate gradients.

    `restrict_` projects on the subspace of the free variables, in which `gradient` lies. For
    `least_product`, see `cg_to_product`.
    """

    def apply(v: Tensor) -> Tensor:
        return restrict_(torch.add(hessian(v), v, alpha=shift))

    solve = partial(cg_to_product, least_product=least_product) if least_product else cg
    return solve(apply, -gradient, preconditioner=precondition, max_iter=max_iter, tol=tol)
