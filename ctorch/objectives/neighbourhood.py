"""Penalties on the differences between neighbouring voxels, as emission tomography uses them."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import require_positive
from ctorch.geometry import Grid
from ctorch.objectives.base import Parts
from ctorch.objectives.penalties import Penalty, _weighted_sum
from ctorch.optim.vectors import add, dot

Window = tuple[slice, ...]

_WINDOWS = {1: slice(1, None), 0: slice(None), -1: slice(None, -1)}


class Neighbourhood(Penalty):
    """`Σ ωⱼₖ φ(xⱼ - xₖ)`, each pair of neighbours once, with `ω` = x spacing / their distance.

    A subclass gives an even, convex `potential` φ and its first two derivatives.

    Args:
        diagonals: take all 8 or 26 neighbours, not just the 4 or 6 that share a face.
    """

    def __init__(self, grid: Grid, *, diagonals: bool = False, weights: Any = None) -> None:
        super().__init__(grid, weights=weights)
        self.diagonals = diagonals

    @abstractmethod
    def potential(self, t: Tensor) -> Tensor:
        """φ(t)."""

    @abstractmethod
    def slope(self, t: Tensor) -> Tensor:
        """φ'(t)."""

    @abstractmethod
    def bend(self, t: Tensor) -> Tensor:
        """φ''(t), which must be largest at zero."""

    def forward(self, x: Tensor) -> Tensor:
        images, weights = self.images(x)
        terms = [
            omega * _weighted_sum(self.potential(images[ahead] - images[behind]), weights)
            for ahead, behind, omega in self._pairs()
        ]
        return sum(terms[1:], terms[0])

    def accumulate(
        self, x: Tensor, parts: Parts, factor: float, gradient: Tensor | None
    ) -> tuple[float, Tensor]:
        gradient = x.new_zeros(x.shape) if gradient is None else gradient
        return self(x).item(), self.add_gradient_(x, factor, gradient)

    def along(
        self, x: Tensor, parts: Parts, direction: Tensor, direction_parts: Parts, step: float
    ) -> tuple[float, float]:
        value, gradient = self.accumulate(add(x, step, direction), parts, 1.0, None)
        return value, dot(gradient, direction)

    @torch.no_grad()
    def add_gradient_(self, x: Tensor, factor: float, gradient: Tensor) -> Tensor:
        """Add `factor` times the gradient at x to `gradient`, without computing the value."""
        images, weights = self.images(x)
        total = gradient.view_as(images)
        for ahead, behind, omega in self._pairs():
            pull = self._weighted(self.slope(images[ahead] - images[behind]), weights)
            total[ahead].add_(pull, alpha=factor * omega)
            total[behind].sub_(pull, alpha=factor * omega)
        return gradient

    @torch.no_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """`Σₖ ωⱼₖ φ''(xⱼ - xₖ)`. Twice its value at a flat image bounds the Hessian everywhere."""
        images, weights = self.images(x)
        total = images.new_zeros(images.shape)
        for ahead, behind, omega in self._pairs():
            bend = self._weighted(self.bend(images[ahead] - images[behind]), weights)
            total[ahead].add_(bend, alpha=omega)
            total[behind].add_(bend, alpha=omega)
        return total.view(x.shape)

    def _weighted(self, values: Tensor, weights: Tensor | None) -> Tensor:
        if weights is None:
            return values
        return values * weights.to(values).view(-1, *[1] * self.grid.ndim)

    def _pairs(self) -> Iterator[tuple[Window, Window, float]]:
        """For each direction: the voxels ahead, their neighbours behind, and ω."""
        ndim, spacing = self.grid.ndim, self.grid.spacing
        for offset in itertools.product((-1, 0, 1), repeat=ndim):
            if offset > (0,) * ndim and (self.diagonals or offset.count(0) == ndim - 1):
                distance = math.hypot(*(o * step for o, step in zip(offset, spacing, strict=True)))
                ahead, behind = (
                    (slice(None), *(_WINDOWS[sign * o] for o in offset)) for sign in (1, -1)
                )
                yield ahead, behind, spacing[-1] / distance


class Quadratic(Neighbourhood):
    """The `Neighbourhood` penalty with `φ(t) = t²`."""

    def potential(self, t: Tensor) -> Tensor:
        return t * t

    def slope(self, t: Tensor) -> Tensor:
        return 2 * t

    def bend(self, t: Tensor) -> Tensor:
        return torch.full_like(t, 2.0)


class LogCosh(Neighbourhood):
    """The `Neighbourhood` penalty with `φ(t) = log cosh(ρt) / ρ²`.

    It is `t² / 2` for small differences, and spares edges higher than about `1 / rho`.
    """

    def __init__(
        self, grid: Grid, *, rho: float = 1.0, diagonals: bool = False, weights: Any = None
    ) -> None:
        super().__init__(grid, diagonals=diagonals, weights=weights)
        require_positive("rho", rho)
        self.rho = rho

    def potential(self, t: Tensor) -> Tensor:
        # cosh z = 1 + 2 sinh²(z/2) keeps the digits near zero; beyond 20, log cosh is a line.
        half = t.to(torch.promote_types(t.dtype, torch.float32)) * (self.rho / 2)
        inner = half.clamp(-10.0, 10.0)
        return ((2 * inner.sinh().square()).log1p() + 2 * (half - inner).abs()) / self.rho**2

    def slope(self, t: Tensor) -> Tensor:
        return (self.rho * t).tanh() / self.rho

    def bend(self, t: Tensor) -> Tensor:
        return 1 - (self.rho * t).tanh().square()
