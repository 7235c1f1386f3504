"""What every forward model offers: a projector, then a map that acts on each ray alone."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ctorch._checks import as_float_tensor, require_positive
from ctorch.geometry.base import Views
from ctorch.operators import Projector

ALL_RAYS = slice(None)


class ForwardModel(nn.Module, ABC):
    """`model(x) = model.expected(model.projector(x))`. Indexing selects views.

    The two halves are apart so that an objective can search along a line without projecting,
    `A(x + αp) = Ax + αAp`, and can work through the rays a chunk at a time.

    Half-precision input gives float32 data, because photon counts overflow float16.
    """

    factors: Tensor | None
    background: Tensor | None

    def __init__(self, projector: Projector) -> None:
        super().__init__()
        if not all(hasattr(projector, name) for name in ("grid", "geometry", "adjoint")):
            raise TypeError(f"A must be a Projector, got {type(projector).__name__}")
        self.projector = projector
        self._hold("factors", None)
        self._hold("background", None)

    def forward(self, x: Tensor) -> Tensor:
        return self.expected(self.projector(widened("x", x)))

    @property
    @abstractmethod
    def volume_shape(self) -> tuple[int, ...]:
        """The trailing shape of the input."""

    @property
    @abstractmethod
    def data_shape(self) -> tuple[int, ...]:
        """The trailing shape of the output."""

    @abstractmethod
    def expected(self, paths: Tensor) -> Tensor:
        """The expected data, from `paths = projector(x)`."""

    @abstractmethod
    def expected_and_slope(self, paths: Tensor, rays: slice = ALL_RAYS) -> tuple[Tensor, Tensor]:
        """The expected data on a run of the flattened rays, and their derivative, with no graph.

        `paths` is `(..., materials, n)` and holds only the `n` rays that `rays` selects. The
        results are `(..., bins, n)` and `(..., bins, materials, n)`. A model without materials
        or bins has one of each here.
        """

    def __getitem__(self, views: Views) -> Self:
        """The model of some views. It shares parameters, and slices those that vary by view."""
        subset = copy.copy(self)
        for table in ("_parameters", "_buffers", "_modules"):
            subset.__dict__[table] = dict(self.__dict__[table])
        subset.projector = self.projector[views]
        scan = self.projector.geometry
        index = views.cpu().numpy() if isinstance(views, Tensor) else views
        for name in ("factors", "background"):
            values = getattr(self, name)
            if values is not None and self._aligned(values).shape[-len(scan.shape)] > 1:
                chosen = values.new_tensor(np.arange(len(scan))[index].tolist(), dtype=torch.int64)
                subset._hold(name, self._aligned(values).index_select(-len(scan.shape), chosen))
        return subset

    def _hold(self, name: str, values: Tensor | None) -> None:
        if hasattr(self, name):
            delattr(self, name)
        if isinstance(values, nn.Parameter):
            self.register_parameter(name, values)
        else:
            self.register_buffer(name, values)

    def _hold_per_ray(self, name: str, value: Any, *, or_zero: bool = True) -> None:
        """Keep something that broadcasts against the data."""
        values = None if value is None else as_table(name, value)
        if values is not None:
            sizes = zip(self._aligned(values).shape[::-1], self.data_shape[::-1], strict=False)
            if any(size not in (1, full) for size, full in sizes):
                raise ValueError(
                    f"{name} must broadcast against data of shape {self.data_shape}, "
                    f"got shape {tuple(values.shape)}, read as {tuple(self._aligned(values).shape)}"
                )
            require_positive(name, values, or_zero=or_zero)
        self._hold(name, values)

    def _aligned(self, values: Tensor) -> Tensor:
        """A view with at least the dimensions of the data."""
        return values[(None,) * (len(self.data_shape) - values.ndim)]

    def _on_rays(self, values: Tensor, rays: slice, like: Tensor) -> Tensor:
        """Per-ray values on a run of flattened rays, without spreading them over all the rest."""
        shape = self.projector.geometry.shape
        values = self._aligned(values)
        leading = values.shape[: values.ndim - len(shape)]
        own = values.shape[len(leading) :]
        if math.prod(own) == 1:
            return values.reshape(*leading, 1).to(like)
        if own == shape and values.is_contiguous():
            return values.reshape(*leading, math.prod(shape))[..., rays].to(like)
        index = torch.arange(*rays.indices(math.prod(shape)), device=values.device)
        where: tuple[Any, ...] = (..., *torch.unravel_index(index, shape))
        return values.expand(*leading, *shape)[where].to(like)


def as_table(name: str, value: Any) -> Tensor:
    """A floating tensor or parameter as it is; anything else in float64, so as to lose no digit."""
    is_float = isinstance(value, Tensor) and value.is_floating_point()
    return value if is_float else as_float_tensor(name, value, dtype=torch.float64)


def widened(name: str, value: Any) -> Tensor:
    """A tensor of at least single precision."""
    values = as_float_tensor(name, value)
    return values.to(torch.promote_types(values.dtype, torch.float32))
