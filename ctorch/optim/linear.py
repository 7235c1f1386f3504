"""Matrix-free linear algebra: conjugate gradients, CGLS and the power method."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ctorch._modes import at_least_single, full_precision, saved_in_memory
from ctorch._warnings import warn
from ctorch.optim.batched import conjugate_gradients, require_batch_dims
from ctorch.optim.implicit import newton_correction
from ctorch.optim.vectors import add_, inner, norm, number, scale_

Operator = Callable[[Tensor], Tensor]

# The relative residual of a backward solve beyond which its gradient deserves a warning.
_ROUGH_GRADIENT = 1e-2


class Solution(NamedTuple):
    """The result of a linear solve. `residual` is relative to the right-hand side."""

    x: Tensor
    iterations: int
    residual: float
    converged: bool


def cg(
    apply: Operator,
    b: Tensor,
    x0: Tensor | None = None,
    *,
    preconditioner: Operator | None = None,
    max_iter: int = 100,
    tol: float = 1e-6,
    batch_dims: int = 0,
) -> Solution:
    """Solve Hx = b by conjugate gradients, for a symmetric positive definite H.

    A direction without positive curvature ends the solve, unconverged, at the iterate before it.

    A solve that converges has the gradient of the exact solution, for one more solve in the
    backward pass. One that does not has the gradient of the iterations that it took.

    Args:
        apply: the map v ↦ Hv.
        b: the right-hand side, of any shape.
        x0: the start, like b; zero by default.
        preconditioner: applies an approximate inverse of H.
        max_iter: the largest number of iterations.
        tol: stop when ‖b - Hx‖ ≤ tol · ‖b‖.
        batch_dims: how many leading dimensions count independent systems, each with its own step
            lengths and stop. With 0 all of b is one system, so the items of a batch affect each
            other until it has converged.

    Returns:
        The solution `x`, with `iterations`, the relative `residual` and `converged`. `x` is like b,
        in at least single precision. Of a batch, the other three describe the worst item.
    """
    require_batch_dims(batch_dims, b)
    b, x0 = at_least_single(b), None if x0 is None else at_least_single(x0)

    def solve(apply: Operator, b: Tensor, x0: Tensor | None) -> tuple[Tensor, Tensor, int, Tensor]:
        if batch_dims:
            return conjugate_gradients(apply, b, x0, preconditioner, max_iter, tol, batch_dims)
        return _cg(apply, b, x0, preconditioner, max_iter, tol)

    def solve_backward(product: Operator, gradient: Tensor) -> Tensor:
        found, _, _, missed = solve(product, torch.where(converged, gradient, 0.0), None)
        if not missed.max() <= max(tol, _ROUGH_GRADIENT):
            warn(
                f"the gradient through cg is inexact: a residual of {missed.max():.2g} is left "
                f"after `max_iter` = {max_iter} iterations"
            )
        return found

    with full_precision(b):
        x, residual, iterations, left = solve(apply, b, x0)
        converged = left <= tol
        # An early stop, as after a warm start, leaves the iterations' own derivative far off.
        has_graph = torch.is_grad_enabled() and (residual.requires_grad or x.requires_grad)
        if has_graph and converged.any():
            x = x + 0 * residual  # puts x in the graph even if no step was taken
            with saved_in_memory():
                x = x + newton_correction(b - apply(x), x, solve_backward)
    return Solution(x, iterations, left.max().item(), bool(converged.all()))


def cg_to_product(
    apply: Operator,
    b: Tensor,
    *,
    preconditioner: Operator,
    max_iter: int,
    tol: float,
    least_product: float,
) -> Solution:
    """As `cg` from zero, but a step that leaves `rᵀMr < least_product` also ends the solve.

    `r` is the residual and `M` the preconditioner. `converged` refers to `tol` alone.
    """
    with full_precision(b):
        x, _, iterations, left = _cg(apply, b, None, preconditioner, max_iter, tol, least_product)
    return Solution(x, iterations, left.item(), bool(left <= tol))


def _cg(
    apply: Operator,
    b: Tensor,
    x0: Tensor | None,
    preconditioner: Operator | None,
    max_iter: int,
    tol: float,
    least_product: float = 0.0,
) -> tuple[Tensor, Tensor, int, Tensor]:
    """One system, in place where no graph is recorded."""
    size = norm(b)
    if x0 is None or size == 0:
        x, residual = torch.zeros_like(b), b.clone()
    else:
        x, residual = x0.clone(), b - apply(x0)
    direction, product = torch.zeros_like(b), math.inf
    for iteration in range(max(max_iter, 0) + 1):
        left = norm(residual)
        if left <= tol * size or iteration >= max_iter:
            break
        scaled = residual if preconditioner is None else preconditioner(residual)
        previous, product = product, inner(residual, scaled)
        if least_product and iteration and number(product) < least_product:
            break
        direction = add_(scale_(direction, product / previous if iteration else 0.0), 1.0, scaled)
        image = apply(direction)
        curvature = inner(direction, image)
        if not (number(curvature) > 0 and number(product) > 0):
            break
        x = add_(x, product / curvature, direction)
        residual = add_(residual, -product / curvature, image)
    return x, residual, iteration, torch.tensor(left / (size or 1.0), dtype=torch.float64)


def cgls(
    forward: Operator,
    adjoint: Operator,
    b: Tensor,
    x0: Tensor | None = None,
    *,
    max_iter: int = 100,
    tol: float = 1e-6,
) -> Solution:
    """Minimise ‖Ax - b‖, for one forward and one adjoint an iteration.

    All of b is one problem. For a batch, give `cg` the normal equations and `batch_dims`.

    Args:
        forward, adjoint: the maps x ↦ Ax and y ↦ Aᵀy.
        b: the data, shaped like Ax.
        x0: the start, shaped like Aᵀb; zero by default.
        max_iter: the largest number of iterations.
        tol: stop when ‖Aᵀ(b - Ax)‖ has fallen to this fraction of its value at the start.

    Returns:
        The solution `x`, with `iterations`, the relative `residual` and `converged`. `x` is like
        Aᵀb.
    """
    b, x0 = at_least_single(b), None if x0 is None else at_least_single(x0)
    forward, adjoint = _in_full_precision(forward), _in_full_precision(adjoint)
    residual = b.clone() if x0 is None else b - forward(x0)
    descent = adjoint(residual)
    x = torch.zeros_like(descent) if x0 is None else x0.clone()
    direction, product = descent.clone(), inner(descent, descent)
    size = math.sqrt(number(product))
    for iteration in range(max(max_iter, 0) + 1):
        left = math.sqrt(number(product))
        if not left > tol * size or iteration >= max_iter:
            break
        image = forward(direction)
        curvature = inner(image, image)
        if not number(curvature) > 0:
            break
        # Equal to product / curvature in exact arithmetic, but stable once converged.
        step = inner(residual, image) / curvature
        x, residual = add_(x, step, direction), add_(residual, -step, image)
        descent = adjoint(residual)
        previous, product = product, inner(descent, descent)
        direction = add_(scale_(direction, product / previous), 1.0, descent)
    return Solution(x, iteration, left / (size or 1.0), left <= tol * size)


def power_method(apply: Operator, like: Tensor, *, max_iter: int = 50, tol: float = 1e-3) -> float:
    """Estimate an operator's largest eigenvalue, from a random start with a fixed seed.

    Args:
        apply: the operator.
        like: a tensor with the shape, dtype and device that it acts on.
        max_iter: the largest number of products.
        tol: stop when the estimate changes by less than this fraction.

    Returns:
        The largest magnitude of an eigenvalue. For a symmetric operator it is approached from
        below.
    """
    generator = torch.Generator().manual_seed(0)
    # The offset helps with projectors, whose leading eigenvector is positive.
    v = torch.randn(like.shape, generator=generator, dtype=like.dtype).add_(1).to(like.device)
    v /= norm(v)
    estimate = 0.0
    for _ in range(max_iter):
        image = _in_full_precision(apply)(v).detach()
        previous, estimate = estimate, norm(image)
        if not abs(estimate - previous) > tol * estimate:
            break
        v = image / estimate
    return estimate


def _in_full_precision(apply: Operator) -> Operator:
    def call(v: Tensor) -> Tensor:
        with full_precision(v):
            return apply(v)

    return call
