"""A scan: the measurements, their geometry, and whatever else the file knows."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ctorch._checks import as_float_tensor, require_choice, require_positive
from ctorch.geometry import FlatPanel, Geometry, Grid

if TYPE_CHECKING:
    from ctorch.physics import Spectrum

QUANTITIES = ("counts", "transmission", "line_integrals")
DETECTORS = ("integrating", "counting")

# The transmission that stands in for zero and negative readings when a logarithm is taken.
_FLOOR = 1e-6


@dataclass(frozen=True, kw_only=True)
class Tube:
    """An X-ray tube's settings; `filters` maps materials to thicknesses in mm."""

    kvp: float
    anode: str = "W"
    filters: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_positive("kvp", self.kvp)
        for name, thickness in self.filters.items():
            require_positive(f"the thickness of the {name} filter", thickness, or_zero=True)

    def spectrum(self) -> "Spectrum":
        """The nominal spectrum of these settings."""
        from ctorch.physics import Spectrum

        return Spectrum.tube(kvp=self.kvp, anode=self.anode, filters=dict(self.filters))

    def __str__(self) -> str:
        filters = [f"{thickness:g} mm {name}" for name, thickness in self.filters.items()]
        return ", ".join([f"{self.kvp:g} kV", f"{self.anode} anode", *(filters or ["no filter"])])


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """X-ray projections with their geometry. Indexing selects views.

    Attributes:
        data: of shape `geometry.shape`, or `(bins, *geometry.shape)`.
        quantity: what `data` holds: `"counts"` (the detector's signal less its dark level),
            `"transmission"`, or `"line_integrals"` (-log transmission).
        flat: the counts of the open beam; broadcasts to `data`.
        mask: false for pixels to ignore; broadcasts to `data`.
        tube, detector: the tube's settings, and `"integrating"` or `"counting"`.
        energies, response: `(energies,)` in keV and `(energies, bins)`, each energy's part
            in each bin's open-beam signal, to any scale. They take precedence over `tube`.
        grid, materials: what to reconstruct on and into, unless told otherwise.
        notes: any other text from the file.
    """

    data: Tensor
    geometry: Geometry
    _: KW_ONLY
    quantity: str = "counts"
    flat: Tensor | None = None
    mask: Tensor | None = None
    tube: Tube | None = None
    detector: str = "integrating"
    energies: Tensor | None = None
    response: Tensor | None = None
    grid: Grid | None = None
    materials: Sequence[str] = ()
    notes: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("quantity", self.quantity, QUANTITIES)
        require_choice("detector", self.detector, DETECTORS)
        for name in ("data", "flat", "mask", "energies", "response"):
            if (value := getattr(self, name)) is not None:
                values = as_float_tensor(name, value)
                object.__setattr__(self, name, values != 0 if name == "mask" else values)
        shape = self.geometry.shape
        if shape not in (self.data.shape, self.data.shape[1:]):
            raise ValueError(
                f"data must have the geometry's shape {shape}, with or without a first axis of "
                f"energy bins, got {tuple(self.data.shape)}"
            )
        for name in ("flat", "mask"):
            if (value := getattr(self, name)) is not None:
                _require_broadcast(name, value, self.data)
        self._check_response()

    def _check_response(self) -> None:
        if (self.energies is None) != (self.response is None):
            raise ValueError("energies and response go together, got only one of them")
        if self.energies is not None and self.response is not None:
            expected = (self.energies.numel(), self.bins)
            if self.response.shape != expected:
                raise ValueError(
                    f"response must be (energies, bins) = {expected}, "
                    f"got {tuple(self.response.shape)}"
                )
            require_positive("response", self.response, or_zero=True)

    @property
    def bins(self) -> int:
        """The number of energy bins."""
        return 1 if self.data.shape == self.geometry.shape else len(self.data)

    def open_beam(self) -> Tensor:
        """`flat`, or an error if the scan has none."""
        if self.flat is None:
            raise ValueError("the scan holds counts but no flat field to compare them with")
        return self.flat

    def transmission(self) -> Tensor:
        """The data as a fraction of the open beam, not clipped. Masked pixels give 1."""
        if self.quantity == "line_integrals":
            return self._filled(torch.exp(-self.data), 1.0)
        counted = self.quantity == "counts"
        return self._filled(self.data / self.open_beam() if counted else self.data, 1.0)

    def line_integrals(self) -> Tensor:
        """`-log(transmission)`, negative above the open beam. Transmission is floored at 1e-6."""
        if self.quantity == "line_integrals":
            return self._filled(self.data, 0.0)
        return -self.transmission().clamp(min=_FLOOR).log()

    def _filled(self, values: Tensor, fill: float) -> Tensor:
        return values if self.mask is None else torch.where(self.mask, values, fill)

    def __getitem__(self, views: Any) -> "Scan":
        geometry = self.geometry[views]
        chosen = torch.arange(len(self.geometry)).numpy()[views].reshape(-1).tolist()
        axis = -len(geometry.shape)

        def select(values: Tensor) -> Tensor:
            if values is not self.data and (values.ndim < -axis or values.shape[axis] == 1):
                return values
            return values.index_select(axis, values.new_tensor(chosen, dtype=torch.int64))

        return self._mapped(select, geometry)

    def cropped(self, rows: slice | None = None, cols: slice | None = None) -> "Scan":
        """A window of the detector; the rays keep their places."""
        geometry = self._panel().cropped(rows, cols)
        windows = [w or slice(None) for w in (rows, cols)][-len(geometry.detector_shape) :]
        index: Any = (..., *windows)
        return self._mapped(lambda values: self._per_pixel(values)[index].clone(), geometry)

    def binned(self, factor: int | Sequence[int]) -> "Scan":
        """Pixels merged `factor` at a time, leaving out masked ones and any remainder.

        Counts add. Transmissions are averaged, before any logarithm, as a larger pixel would.
        """
        geometry = self._panel().binned(factor)
        shape = geometry.detector_shape
        factors = [factor] * len(shape) if isinstance(factor, int) else list(factor)

        def total(values: Tensor) -> Tensor:
            values = self._per_pixel(self._filled(values, 0.0))
            for axis, n, f in zip(range(-len(shape), 0), shape, factors, strict=True):
                values = values.narrow(axis, 0, n * f).unflatten(axis, (n, f)).sum(axis)
            return values

        used = total(self.data.new_ones(()))
        mask = None if (used > 0).all() else used > 0
        if self.quantity != "counts":
            mean = total(self.transmission()) / used.clamp(min=1)
            data = mean if self.quantity == "transmission" else -mean.log()
            return replace(self, data=data, geometry=geometry, mask=mask, flat=None)
        if self.flat is None:
            # Without a flat field to record it, a masked pixel must not darken its neighbours.
            data = total(self.data) * (torch.tensor(factors).prod() / used.clamp(min=1))
            return replace(self, data=data, geometry=geometry, mask=mask)
        flat = total(self.open_beam())
        return replace(self, data=total(self.data), geometry=geometry, mask=mask, flat=flat)

    def _panel(self) -> FlatPanel:
        if not isinstance(self.geometry, FlatPanel):
            raise TypeError(f"only a flat panel can be cropped or binned, got {self.geometry}")
        return self.geometry

    def _per_pixel(self, values: Tensor) -> Tensor:
        return values.expand(torch.broadcast_shapes(values.shape, self.geometry.shape[1:]))

    def _mapped(self, change: Any, geometry: Geometry) -> "Scan":
        flat, mask = (None if v is None else change(v) for v in (self.flat, self.mask))
        return replace(self, data=change(self.data), geometry=geometry, flat=flat, mask=mask)

    def __repr__(self) -> str:
        return f"Scan({self.quantity} of shape {tuple(self.data.shape)}, {self.geometry})"


def _require_broadcast(name: str, values: Tensor, data: Tensor) -> None:
    try:
        values.expand(data.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast to the data's shape {tuple(data.shape)}, "
            f"got {tuple(values.shape)}"
        ) from None
