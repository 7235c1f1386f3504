"""What all data terms share: masks, weights, and the pass over the rays a chunk at a time."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import as_float_tensor, require_finite, require_positive, require_shape
from ctorch.objectives.base import Objective, Parts
from ctorch.objectives.fused import fused_misfit
from ctorch.optim.vectors import add, add_, dot, scale_
from ctorch.physics import ForwardModel

# Data values in a chunk. On a CPU its temporaries stay in the cache; elsewhere launches cost more.
_CPU_CHUNK = 1 << 17
_DEVICE_CHUNK = 1 << 24


class DataTerm(Objective):
    """`Σ weights · loss(model(x), data)` over the pixels that `mask` keeps.

    A subclass gives `loss` and `information`.

    Args:
        model: a `PolyenergeticModel`, `EmissionModel` or `SumToOne`; a linear operator, which is
            anything callable that has an `adjoint`; or any other differentiable function.
        weights: broadcasts against the data.
        mask: false for pixels to ignore, which may hold anything; broadcasts against the data.
    """

    #: Whether `loss` is given the logarithm of the expected data.
    takes_log = False

    data: Tensor
    weights: Tensor | None
    mask: Tensor | None

    def __init__(self, model: Any, data: Any, *, weights: Any = None, mask: Any = None) -> None:
        super().__init__()
        if not callable(model):
            raise TypeError(f"model must be a model or an operator, got {type(model).__name__}")
        self.model = model
        self.part_count = int(hasattr(self.operator, "adjoint"))
        self._projections = [0]

        data = as_float_tensor("data", data)
        data = data.to(torch.promote_types(data.dtype, torch.float32))
        if isinstance(model, ForwardModel):
            require_shape("data", data, model.data_shape, "that of the model's output")
        elif hasattr(model, "geometry"):
            require_shape("data", data, model.geometry.shape, "that of the projections")
        geometry = getattr(self.operator, "geometry", None)
        self._ray_ndim = data.ndim if geometry is None else len(geometry.shape)

        if mask is not None:
            mask = _broadcastable("mask", as_mask("mask", mask).to(data.device), data)
            data = torch.where(mask, data, 1.0)
        require_finite("data" if mask is None else "unmasked data", data)
        if weights is not None:
            weights = as_float_tensor("weights", weights, dtype=data.dtype, device=data.device)
            weights = _broadcastable("weights", weights, data)
            if mask is not None and not weights.isfinite().all():
                weights = torch.where(mask, weights, 0.0)
            require_positive("weights", weights, or_zero=True)
        self.register_buffer("data", data.contiguous())
        self.register_buffer("weights", self._per_ray(weights))
        self.register_buffer("mask", self._per_ray(mask))

    @abstractmethod
    def loss(self, expected: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """Each pixel's loss, and its derivative with respect to `expected`."""

    @abstractmethod
    def information(self, expected: Tensor, data: Tensor) -> Tensor:
        """Each pixel's typical second derivative with respect to `expected`, never negative."""

    @property
    def operator(self) -> Any:
        """The model's linear part."""
        return self.model.projector if isinstance(self.model, ForwardModel) else self.model

    @property
    def projections(self) -> int:
        return self._projections[0]

    def count_projections(self, number: int) -> None:
        """Add to `projections`, for a method that projects on the term's behalf."""
        self._projections[0] += number

    def total(self, local: Tensor) -> Tensor:
        """A sum over this process's rays, added up over all the processes that share the views."""
        return self.operator.total(local) if hasattr(self.operator, "total") else local

    def count(self) -> int:
        """The number of unmasked data values."""
        size = self.data.numel()
        if self.mask is not None:
            size = int(self.mask.count_nonzero()) * (size // max(self.mask.numel(), 1))
        return int(self.total(torch.tensor(size, dtype=torch.float64, device=self.data.device)))

    def forward(self, x: Tensor) -> Tensor:
        expected = self.model.log(x) if self.takes_log else self.model(x)
        self._require_shape(expected.shape)
        if not torch.compiler.is_compiling():
            self._count_autograd_projections(expected)
        expected = expected.to(torch.promote_types(expected.dtype, torch.float32))
        loss, _ = self._weighted_loss(expected, self.data, self.weights, self.mask)
        return self.total(_sum(loss))

    def linear_parts(self, x: Tensor) -> Parts:
        if not self.part_count:
            return []
        shape = None
        if isinstance(self.model, ForwardModel):
            require_shape("x", x, self.model.volume_shape, "that of the model's input")
            shape = (*x.shape[: x.ndim - len(self.model.volume_shape)], *self.model.data_shape)
        paths = self.operator(x).contiguous()
        self._require_shape(shape or paths.shape)
        self.count_projections(1)
        return [paths]

    def value_at(self, x: Tensor, parts: Parts) -> float:
        if not parts:
            return super().value_at(x, parts)
        return self._over_rays(parts[0])[0]

    def accumulate(
        self, x: Tensor, parts: Parts, factor: float, gradient: Tensor | None
    ) -> tuple[float, Tensor]:
        if not parts:
            return super().accumulate(x, parts, factor, gradient)
        derivative = parts[0].new_empty(parts[0].shape)
        value, _ = self._over_rays(parts[0], derivative=derivative, factor=factor)
        own = self.operator.adjoint(derivative).contiguous()
        self.count_projections(1)
        return value, own if gradient is None else add_(gradient, 1.0, own)

    def along(
        self, x: Tensor, parts: Parts, direction: Tensor, direction_parts: Parts, step: float
    ) -> tuple[float, float]:
        if not parts:
            return super().along(x, parts, direction, direction_parts, step)
        return self._over_rays(parts[0], change=direction_parts[0], step=step)

    @torch.no_grad()
    def curvature(self, paths: Tensor) -> Tensor:
        """Each ray's Gauss-Newton matrix `F` at `paths = operator(x)`: the Hessian is about AᵀFA.

        The shape is `(..., materials, materials, *geometry.shape)`, with one material for a model
        that has none.
        """
        flat = self._flat(paths)
        result = flat.new_empty((*flat.shape[:-1], *flat.shape[-2:]))
        for rays in self._chunks():
            root = self._whitened_slope(flat[..., rays], rays)
            result[..., rays] = (root.unsqueeze(-2) * root.unsqueeze(-3)).sum(-4)
        return result.reshape(*result.shape[:-1], *self._ray_shape)

    @torch.no_grad()
    def response(self, paths: Tensor, deviations: Tensor) -> Tensor:
        """How far the gradient falls when the data rise by so many standard `deviations`."""
        flat, changes = self._flat(paths), self._flat(deviations)
        pull = torch.empty_like(flat)
        for rays in self._chunks():
            root = self._whitened_slope(flat[..., rays], rays)
            pull[..., rays] = (root * changes[..., None, rays]).sum(-3)
        self.count_projections(1)
        return self.operator.adjoint(pull.view_as(paths))

    def _whitened_slope(self, paths: Tensor, rays: slice) -> Tensor:
        """The data's derivative in units of their deviation, `(..., bins, materials, n)`."""
        expected, slope = self._predict(paths, rays)
        data, weights, mask = self._held(rays)
        information = self.information(expected, data.to(expected)).expand_as(expected)
        if weights is not None:
            information = information * weights.to(expected)
        if mask is not None:
            information = torch.where(mask, information, 0.0)
        root = information.sqrt().unsqueeze(-2)
        return root if slope is None else root * slope

    def _fused_loss(self) -> tuple[str, float] | None:
        """The name of the kernel's loss that equals `loss`, if any, and its negligible count."""
        return None

    def _over_rays(
        self,
        paths: Tensor,
        *,
        change: Tensor | None = None,
        step: float = 0.0,
        derivative: Tensor | None = None,
        factor: float = 1.0,
    ) -> tuple[float, float]:
        """The value at `paths + step · change` and its slope in `step`, over all processes.

        `factor` times the derivative with respect to the paths is written to `derivative`.
        """
        paths = self._flat(paths)
        change, derivative = (v if v is None else self._flat(v) for v in (change, derivative))
        value = slope = 0.0
        if (fused := fused_misfit(self, paths)) is not None:
            value, slope = fused.evaluate(paths, change, step, derivative, factor)
        else:
            for rays in self._chunks():
                at = paths[..., rays]
                at = at if change is None else add(at, step, change[..., rays])
                share, pull = self._on_chunk(at, rays)
                value += share
                if change is not None:
                    slope += dot(pull, change[..., rays])
                if derivative is not None:
                    derivative[..., rays] = pull if factor == 1 else scale_(pull, factor)
        if hasattr(self.operator, "total"):
            sums = torch.tensor([value, slope], dtype=torch.float64, device=self.data.device)
            value, slope = self.total(sums).tolist()
        return value, slope

    def _on_chunk(self, paths: Tensor, rays: slice) -> tuple[float, Tensor]:
        """The value on a run of rays, and its derivative with respect to their `paths`."""
        expected, slope = self._predict(paths, rays)
        loss, derivative = self._weighted_loss(expected, *self._held(rays))
        if slope is not None:
            by_bin = derivative.unsqueeze(-2) * slope
            derivative = by_bin.squeeze(-3) if by_bin.shape[-3] == 1 else by_bin.sum(-3)
        return _sum(loss).item(), derivative

    def _predict(self, paths: Tensor, rays: slice) -> tuple[Tensor, Tensor | None]:
        if self.takes_log:
            return self.model.log_expected_and_slope(paths, rays)
        if isinstance(self.model, ForwardModel):
            return self.model.expected_and_slope(paths, rays)
        return paths, None

    def _weighted_loss(
        self, expected: Tensor, data: Tensor, weights: Tensor | None, mask: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if mask is not None:
            # Masked data hold one. A perfect fit there leaves no trace, even of an overflow.
            expected = torch.where(mask, expected, 0.0 if self.takes_log else 1.0)
        loss, derivative = self.loss(expected, data.to(expected))
        if weights is None:
            return loss, derivative
        weights = weights.to(expected)
        return loss * weights, derivative * weights

    def _held(self, rays: slice) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The data, weights and mask on a run of rays, each broadcasting to `(..., bins, n)`."""

        def on_rays(values: Tensor) -> Tensor:
            flat = self._flat(values)
            return flat if flat.shape[-1] == 1 else flat[..., rays]

        weights, mask = (None if v is None else on_rays(v) for v in (self.weights, self.mask))
        return on_rays(self.data), weights, mask

    def _chunks(self) -> Iterator[slice]:
        rays = math.prod(self._ray_shape)
        values = _CPU_CHUNK if self.data.is_cpu else _DEVICE_CHUNK
        size = max(values * rays // max(self.data.numel(), 1), 1024)
        return (slice(first, min(first + size, rays)) for first in range(0, rays, size))

    @property
    def _ray_shape(self) -> torch.Size:
        return self.data.shape[self.data.ndim - self._ray_ndim :]

    @property
    def _has_bins(self) -> bool:
        """Whether data have an axis of bins, and paths one of materials."""
        return isinstance(self.model, ForwardModel) and len(self.model.data_shape) > self._ray_ndim

    def _flat(self, values: Tensor) -> Tensor:
        """`(..., bins or materials, rays)`."""
        split = values.ndim - self._ray_ndim
        leading = values.shape[:split] if self._has_bins else (*values.shape[:split], 1)
        return values.reshape(*leading, math.prod(values.shape[split:]))

    def _per_ray(self, values: Tensor | None) -> Tensor | None:
        """The same values with either one entry for all rays or one for each."""
        if values is None:
            return None
        split = values.ndim - self._ray_ndim
        if math.prod(values.shape[split:]) == 1:
            return values
        return values.expand(*values.shape[:split], *self._ray_shape).contiguous()

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.data.shape:
            raise ValueError(
                f"the model's output must have the data's shape {tuple(self.data.shape)}, "
                f"got {tuple(shape)}"
            )

    def _count_autograd_projections(self, expected: Tensor) -> None:
        counter = self._projections

        def count(_: Tensor) -> None:
            counter[0] += 1

        count(expected)
        if expected.grad_fn is not None:
            expected.register_hook(count)


def as_mask(name: str, value: Any) -> Tensor:
    """A boolean tensor from booleans, or from zeros and ones."""
    if isinstance(value, Tensor) and value.dtype == torch.bool:
        return value
    values = as_float_tensor(name, value)
    if len(other := values[(values != 0) & (values != 1)]):
        raise ValueError(f"{name} must hold only true and false, or 1 and 0, got {other[0]:g}")
    return values != 0


def _broadcastable(name: str, values: Tensor, data: Tensor) -> Tensor:
    """`values` with as many dimensions as the data."""
    sizes = zip(values.shape[::-1], data.shape[::-1], strict=False)
    if values.ndim > data.ndim or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"{name} must broadcast against data of shape {tuple(data.shape)}, "
            f"got shape {tuple(values.shape)}"
        )
    return values[(None,) * (data.ndim - values.ndim)]


def _sum(values: Tensor) -> Tensor:
    return values.sum(dtype=None if values.is_mps else torch.float64)
