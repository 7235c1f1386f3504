"""Recognises the data terms that have a kernel of their own."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ctorch.objectives.substitution import SumToOne
from ctorch.operators.misfit import FusedMisfit
from ctorch.physics import PolyenergeticModel

if TYPE_CHECKING:
    from ctorch.objectives.data import DataTerm


def fused_misfit(term: "DataTerm", paths: Tensor) -> FusedMisfit | None:
    """The term as one kernel call, or None. A subclass of a model may compute anything."""
    model = term.model.model if type(term.model) is SumToOne else term.model
    loss = term._fused_loss()
    if loss is None or type(model) is not PolyenergeticModel or not FusedMisfit.runs_on(paths):
        return None
    given = [term.data, term.weights]
    given += [v if v is None else model._aligned(v) for v in (model.factors, model.background)]
    given.append(term.mask)
    held = [v if v is None else _periodic(v, term.data.shape, len(model.data_shape)) for v in given]
    if [v is None for v in held] != [v is None for v in given]:
        return None
    attenuation, fixed = model.attenuation, None
    if model is not term.model:
        # The first material fills the whole support, and the others replace it.
        first = attenuation[:, :1]
        attenuation = torch.cat([attenuation[:, 1:] - first, first], dim=1)
        fixed = term.model._thickness(paths).reshape(-1)
    return FusedMisfit(*loss, attenuation, model.response, fixed, *held)  # type: ignore[arg-type]


def _periodic(values: Tensor, shape: torch.Size, data_ndim: int) -> Tensor | None:
    """`(batch or 1, bins or 1, period)`, or None for values that broadcast in another way."""
    sizes, bins = (1,) * (len(shape) - values.ndim) + values.shape, len(shape) - data_ndim
    items, period = math.prod(sizes[:bins]), math.prod(sizes[bins + 1 :])
    varying = next((a for a in range(bins + 1, len(shape)) if sizes[a] > 1), len(shape))
    if items not in (1, math.prod(shape[:bins])) or sizes[varying:] != shape[varying:]:
        return None
    return values.reshape(items, sizes[bins], period) if values.numel() else None
