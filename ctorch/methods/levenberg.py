"""The method of Levenberg and Marquardt, without ever forming a Jacobian."""

from ctorch.methods.hessians import gauss_newton_hessian
from ctorch.optim import Armijo, Descent, Method, ShiftedNewton
from ctorch.optim.shifted import Shift


def levenberg_marquardt(*, shift: Shift, max_iter: int = 200, tol: float = 1e-3) -> Method:
    """The method for `minimize` that solves (JᵀJ + μI) p = -g, then backtracks from a step of one.

    `shift` is μ, or (low, high) for ‖g‖ clipped to that range. `max_iter` and `tol` belong to the
    conjugate gradient solve, each of whose steps costs one forward and one adjoint projection.
    Terms of the objective other than data terms add their own curvature to JᵀJ.
    """
    direction = ShiftedNewton(shift=shift, hessian=gauss_newton_hessian, max_iter=max_iter, tol=tol)
    return Descent(direction, Armijo(shrink=0.5))
