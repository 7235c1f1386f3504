"""Objectives, their sums and their multiples."""

import re
from collections.abc import Iterator, Sequence
from numbers import Real

import torch
from torch import Tensor, nn

from ctorch._checks import require_finite
from ctorch.optim.protocols import Structured
from ctorch.optim.vectors import add, add_, dot, number

Parts = Sequence[Tensor]


class Objective(nn.Module, Structured):
    """A function from a volume to a scalar. `f + 0.1 * g` is an objective too.

    A subclass needs only `forward`, and autograd does the rest. One that has a faster way
    overrides `accumulate` and `along`; one that projects also sets `part_count` and overrides
    `linear_parts`.
    """

    #: How many tensors `linear_parts` returns.
    part_count = 0

    @property
    def name(self) -> str:
        """What logs call this term: by default its class's name, as in `total_variation`."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def projections(self) -> int:
        """The forward and adjoint projections made so far."""
        return sum(child.projections for child in self.children() if isinstance(child, Objective))

    def latest_terms(self) -> dict[str, float]:
        """Each term of a sum by name, at the last point evaluated. Costs nothing."""
        return {}

    def accumulate(
        self, x: Tensor, parts: Parts, factor: float, gradient: Tensor | None
    ) -> tuple[float, Tensor]:
        """f(x) and `gradient + factor · ∇f(x)`, which may overwrite `gradient`. None is zero."""
        value, own = self._differentiate(x)
        return value, own * factor if gradient is None else add_(gradient, factor, own)

    def linear_parts(self, x: Tensor) -> Parts:
        return []

    def value_at(self, x: Tensor, parts: Parts) -> float:
        return number(self(x))

    def gradient_at(self, x: Tensor, parts: Parts) -> tuple[float, Tensor]:
        return self.accumulate(x, parts, 1.0, None)

    def along(
        self, x: Tensor, parts: Parts, direction: Tensor, direction_parts: Parts, step: float
    ) -> tuple[float, float]:
        value, gradient = self._differentiate(add(x, step, direction))
        return value, dot(gradient, direction)

    def _differentiate(self, x: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            value = self(leaf)
            if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
                raise ValueError(
                    f"{type(self).__name__}.forward must return a tensor of one element that "
                    f"depends on x through autograd, got {value!r}"
                )
            return value.item(), torch.autograd.grad(value, leaf)[0].contiguous()

    def __add__(self, other: "Objective") -> "Objective":
        return Sum(self, other) if isinstance(other, Objective) else NotImplemented

    def __radd__(self, other: int) -> "Objective":
        # The builtin `sum` starts from zero.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float | Tensor) -> "Objective":
        return Scaled(self, factor) if isinstance(factor, Real | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float | Tensor) -> "Objective":
        return self * (1 / divisor)


class Scaled(Objective):
    """`factor · term`. A tensor or `nn.Parameter` as the factor gets a gradient."""

    def __init__(self, term: Objective, factor: float | Tensor) -> None:
        super().__init__()
        checked = torch.as_tensor(factor, dtype=torch.float64)
        if checked.numel() != 1:
            raise ValueError(
                f"an objective is scaled by one number, got shape {tuple(checked.shape)}; "
                "for one per material, use the penalty's `weights`"
            )
        require_finite("an objective's factor", checked)
        self.term = term
        self.factor = factor if isinstance(factor, Tensor) else float(factor)
        self.part_count = term.part_count

    @property
    def name(self) -> str:
        return self.term.name

    def latest_terms(self) -> dict[str, float]:
        return {name: number(self.factor) * v for name, v in self.term.latest_terms().items()}

    def forward(self, x: Tensor) -> Tensor:
        return (self.term(x) * self.factor).reshape(())

    def linear_parts(self, x: Tensor) -> Parts:
        return self.term.linear_parts(x)

    def value_at(self, x: Tensor, parts: Parts) -> float:
        return number(self.factor) * self.term.value_at(x, parts)

    def accumulate(
        self, x: Tensor, parts: Parts, factor: float, gradient: Tensor | None
    ) -> tuple[float, Tensor]:
        own = number(self.factor)
        value, gradient = self.term.accumulate(x, parts, factor * own, gradient)
        return own * value, gradient

    def along(
        self, x: Tensor, parts: Parts, direction: Tensor, direction_parts: Parts, step: float
    ) -> tuple[float, float]:
        value, slope = self.term.along(x, parts, direction, direction_parts, step)
        return number(self.factor) * value, number(self.factor) * slope

    def extra_repr(self) -> str:
        return f"factor={number(self.factor):g}"


class Sum(Objective):
    """The sum of several objectives."""

    def __init__(self, *terms: Objective) -> None:
        super().__init__()
        self.terms: list[Objective] = [
            term for given in terms for term in (given.terms if isinstance(given, Sum) else [given])
        ]
        for index, term in enumerate(self.terms):
            self.add_module(str(index), term)
        self.part_count = sum(term.part_count for term in self.terms)
        self._latest: list[float | Tensor] = []

    def latest_terms(self) -> dict[str, float]:
        named: dict[str, float] = {}
        for index, (term, value) in enumerate(zip(self.terms, self._latest, strict=False)):
            named[f"{term.name}_{index}" if term.name in named else term.name] = number(value)
        return named

    def forward(self, x: Tensor) -> Tensor:
        values = [term(x) for term in self.terms]
        if not torch.compiler.is_compiling():
            self._latest[:] = [value.detach() for value in values]
        return sum(values[1:], values[0])

    def linear_parts(self, x: Tensor) -> Parts:
        return [part for term in self.terms for part in term.linear_parts(x)]

    def value_at(self, x: Tensor, parts: Parts) -> float:
        values = [term.value_at(x, parts[own]) for term, own in self._shares()]
        self._latest[:] = values
        return sum(values)

    def accumulate(
        self, x: Tensor, parts: Parts, factor: float, gradient: Tensor | None
    ) -> tuple[float, Tensor]:
        values = []
        for term, own in self._shares():
            value, gradient = term.accumulate(x, parts[own], factor, gradient)
            values.append(value)
        assert gradient is not None
        self._latest[:] = values
        return sum(values), gradient

    def along(
        self, x: Tensor, parts: Parts, direction: Tensor, direction_parts: Parts, step: float
    ) -> tuple[float, float]:
        pairs = [
            term.along(x, parts[own], direction, direction_parts[own], step)
            for term, own in self._shares()
        ]
        return sum(value for value, _ in pairs), sum(slope for _, slope in pairs)

    def _shares(self) -> Iterator[tuple[Objective, slice]]:
        """Each term, with the place of its linear parts among all."""
        first = 0
        for term in self.terms:
            yield term, slice(first, first + term.part_count)
            first += term.part_count
