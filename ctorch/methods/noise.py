"""The noise level, estimated from the data, and the discrepancy principle."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ctorch._checks import require_choice, require_positive
from ctorch.objectives import DataTerm, LeastSquares, Objective, Poisson
from ctorch.optim import State
from ctorch.physics import EmissionModel

NOISES = ("poisson", "gaussian")

_SAMPLES_PER_VIEW = 4096
# Differences beyond this many deviations are taken for edges; the rest keep this much variance.
_CUT = 2.5
_KEPT_VARIANCE = 1 - _CUT * math.exp(-(_CUT**2) / 2) / math.sqrt(math.pi / 2) / math.erf(
    _CUT / 2**0.5
)
# Noise-free data are fitted no more closely than single precision allows.
_LEAST_RELATIVE_NOISE = 1e-5


def data_term(model: Any, data: Any, noise: str, **options: Any) -> DataTerm:
    """The negative log-likelihood of this kind of noise."""
    require_choice("noise", noise, NOISES)
    return (Poisson if noise == "poisson" else LeastSquares)(model, data, **options)


def estimate_noise(model: Any, data: Any, *, noise: str = "gaussian", mask: Any = None) -> Tensor:
    """The noise level of each energy bin, in a shape that broadcasts against the data.

    For `"gaussian"` it is the standard deviation. For `"poisson"` it is the variance over the mean:
    one for photon counts, and otherwise what a photon adds to the signal.

    Fourth-order differences across the detector remove what is smooth, and a trimmed mean of their
    squares ignores edges. Noise that is correlated between pixels comes out too low; texture as
    fine as the pixels comes out as noise. `model` gives the data's layout and is not evaluated.
    """
    return noise_level(data_term(model, data, noise, mask=mask))


@torch.no_grad()
def noise_level(term: DataTerm) -> Tensor:
    """`estimate_noise` for the data and mask of a term."""
    shape = term.operator.geometry.shape
    leading = term.data.shape[: term.data.ndim - len(shape)]
    bins = term.data.reshape(-1, *shape)
    masks = None if term.mask is None else term.mask.expand_as(term.data).reshape(-1, *shape)
    # Counted events need no estimate, in which the detectors' efficiencies would pass for noise.
    is_emission = isinstance(term, Poisson) and isinstance(term.model, EmissionModel)
    if is_emission and not term.total(term.data.frac().count_nonzero().double()):
        return term.data.new_ones([1] * term.data.ndim)
    levels = [
        _level(data, None if masks is None else masks[index], isinstance(term, Poisson), term.total)
        for index, data in enumerate(bins)
    ]
    return term.data.new_tensor(levels).reshape(*leading, *[1] * len(shape))


def _level(
    data: Tensor, mask: Tensor | None, poisson: bool, total: Callable[[Tensor], Tensor]
) -> float:
    if data.ndim == 1:
        data, mask = data[None], None if mask is None else mask[None]
    per_chunk = max((1 << 20) // max(math.prod(data.shape[1:]), 1), 1)
    squares, sums = [], data.new_zeros(3, dtype=torch.float64)
    for first in range(0, len(data), per_chunk):
        views = data[first : first + per_chunk].double()
        if mask is not None:
            views = torch.where(mask[first : first + per_chunk], views, math.nan)
        squares.append(_squared_differences(views, poisson))
        known = ~views.isnan()
        sums += torch.stack([views.abs().nansum(), known.sum(), (views.frac().abs() > 0).sum()])
    size, count, fractions = total(sums).tolist()
    typical = size / count if size else 1.0
    variance = _trimmed_mean(torch.cat(squares), total)
    if not poisson:
        return max(math.sqrt(variance), _LEAST_RELATIVE_NOISE * typical)
    # Whole numbers that scatter about as photons do are photons.
    if not fractions and variance < 2:
        return 1.0
    return max(variance, _LEAST_RELATIVE_NOISE**2 * typical)


def _squared_differences(views: Tensor, poisson: bool) -> Tensor:
    """A sample of squared differences whose mean is the variance, or the variance over the mean."""
    axes = [axis for axis in range(1, views.ndim) if views.shape[axis] >= 3][-2:]
    if not axes:
        return views.new_zeros(0)
    order = 2 if len(axes) == 2 or views.shape[axes[0]] < 5 else 4
    difference = mean = views
    for axis in axes:
        difference = difference.diff(order, axis) / math.sqrt(math.comb(2 * order, order))
        if poisson:
            mean = mean.unfold(axis, order + 1, 1).mean(-1)
    squares = (difference.square() / mean if poisson else difference.square()).flatten(1)
    squares = squares[:, :: math.ceil(squares.shape[1] / _SAMPLES_PER_VIEW)]
    # This drops masked pixels, and flat ones that were padded or saturated.
    return squares[squares > 0]


def _trimmed_mean(squares: Tensor, total: Callable[[Tensor], Tensor]) -> float:
    variance = math.inf
    for _ in range(50):
        kept = squares <= _CUT**2 * variance
        sum_, count = total(torch.stack([(squares * kept).sum(), kept.sum()])).tolist()
        previous, variance = variance, sum_ / max(count, 1) / _KEPT_VARIANCE
        if abs(variance - previous) <= 1e-3 * variance:
            break
    return variance


@torch.no_grad()
def expected_misfit(term: DataTerm) -> float:
    """Twice the value that the true object gives a term that is weighted by the noise level.

    That is the number of data, except for Poisson counts so few that many are zero.
    """
    if not isinstance(term, Poisson):
        return term.count()
    # Rays of many counts add one each, so only the shortfall of the others is summed.
    means = torch.logspace(-3, math.log10(50), 128, dtype=torch.float64)
    counts = torch.arange(128, dtype=torch.float64)[:, None]
    chances = torch.distributions.Poisson(means).log_prob(counts).exp()
    deviances = 2 * (chances * (means - counts + torch.xlogy(counts, counts / means))).sum(0)
    excess = functional.pad(deviances[1:-1] - 1, (1, 1))
    excess[0] = -1
    photons = term.data if term.weights is None else term.data * term.weights
    correction = photons.new_zeros((), dtype=torch.float64)
    if photons.numel() and photons.min() < means[-1]:
        rows = photons.reshape(-1, 1, photons.shape[-1])
        nearby = functional.avg_pool1d(functional.pad(rows, (16, 16), mode="replicate"), 33, 1)
        place = torch.bucketize(nearby.view_as(photons), means[:-1].to(photons), out_int32=True)
        each = excess.to(photons)[place]
        correction = (each if term.mask is None else each * term.mask).sum(dtype=torch.float64)
    return term.count() + term.total(correction).item()


class Discrepancy:
    """A stopping rule for `minimize`: stop once the data are fitted as closely as their noise.

    The rule is `2 · term(x) ≤ factor² · (number of data)`. It reads the term's value off the
    solver's state, so it costs no projection.

    Args:
        term: a `LeastSquares` or `Poisson` term: the objective, or the first of its terms.
        noise_level: the standard deviation, or the variance over the mean of Poisson data. By
            default it is estimated, unless the term's weights already are its inverse (squared).
    """

    def __init__(self, term: DataTerm, *, noise_level: Any = None, factor: float = 1.0) -> None:
        if not isinstance(term, LeastSquares | Poisson):
            got = type(term).__name__ if isinstance(term, Objective) else repr(term)
            raise TypeError(f"term must be a LeastSquares or Poisson term, got {got}")
        require_positive("factor", factor)
        self.term = whitened(term, noise_level) if _needs_weights(term, noise_level) else term
        self.target = factor**2 * expected_misfit(self.term)

    @torch.no_grad()
    def __call__(self, state: State) -> str | None:
        parts = state.point.parts[: self.term.part_count] or self.term.linear_parts(state.x)
        if 2 * self.term.value_at(state.x, parts) <= self.target:
            return "the data are fitted as closely as their noise"
        return None


def _needs_weights(term: DataTerm, level: Any) -> bool:
    if term.takes_log and isinstance(term, LeastSquares) and level is None and term.weights is None:
        raise ValueError("least squares on log data need weights or a noise_level, got neither")
    return level is not None or term.weights is None


def whitened(term: DataTerm, level: Any = None) -> DataTerm:
    """The same term in units of its noise, which is estimated unless `level` is given."""
    level = noise_level(term) if level is None else torch.as_tensor(level).to(term.data)
    require_positive("noise_level", level)
    weights = 1 / level if isinstance(term, Poisson) else level.pow(-2)
    options = {"log": term.takes_log} if isinstance(term, LeastSquares) else {}
    return type(term)(term.model, term.data, weights=weights, mask=term.mask, **options)
