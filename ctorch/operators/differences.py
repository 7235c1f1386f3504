"""The discrete gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ctorch._checks import as_float_tensor, require_positive


class FiniteDifferences(nn.Module):
    """Forward differences per millimetre, zero at the far edge of each axis.

    Takes `(..., *grid.shape)` to `(..., ndim, *grid.shape)`; `spacing` has one value an axis.
    """

    def __init__(self, spacing: Sequence[float]) -> None:
        super().__init__()
        self.spacing = tuple(float(step) for step in spacing)
        for step in self.spacing:
            require_positive("spacing", step)

    def forward(self, x: Tensor) -> Tensor:
        x, ndim = as_float_tensor("x", x), len(self.spacing)
        if x.ndim < ndim:
            raise ValueError(f"x must have at least {ndim} dimensions, got {tuple(x.shape)}")
        parts = [
            x.diff(dim=axis, append=x.narrow(axis, -1, 1)) / step
            for axis, step in enumerate(self.spacing, start=-ndim)
        ]
        return torch.stack(parts, dim=-ndim - 1)

    def adjoint(self, g: Tensor) -> Tensor:
        """Minus the divergence."""
        g, ndim = as_float_tensor("g", g), len(self.spacing)
        if g.ndim <= ndim or g.shape[-ndim - 1] != ndim:
            raise ValueError(f"g must have shape (..., {ndim}, *grid), got {tuple(g.shape)}")
        parts = []
        for axis, part in enumerate(g.unbind(-ndim - 1), start=-ndim):
            edge = torch.zeros_like(part.narrow(axis, 0, 1))
            inner = part.narrow(axis, 0, part.shape[axis] - 1)
            parts.append(inner.diff(dim=axis, prepend=edge, append=edge) / -self.spacing[axis])
        return sum(parts[1:], start=parts[0])


def smoothed_norm(vectors: Tensor, smoothing: float, dim: int) -> tuple[Tensor, Tensor]:
    """`sqrt(|v|² + smoothing²) - smoothing` along `dim`, and its gradient."""
    squared = vectors.square().sum(dim=dim, keepdim=True)
    norm = (squared + (smoothing**2 + torch.finfo(vectors.dtype).tiny)).sqrt()
    return (squared / (norm + smoothing)).squeeze(dim), vectors / norm
