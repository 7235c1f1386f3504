"""Scaled gradient steps with the alternating lengths of Barzilai and Borwein."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ctorch._checks import require_positive
from ctorch.optim.descent import Direction, Move
from ctorch.optim.problem import Face, Problem
from ctorch.optim.vectors import Scalar, inner, number


@dataclass
class StepLengthMemory:
    #: α for the next step; None where no curvature is known.
    length: Scalar = None
    #: τ, in units of its first value.
    threshold: float = 1.0
    short_lengths: list[Scalar] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class BarzilaiBorwein(Direction[StepLengthMemory]):
    """p = -α D g, with α fitted to the last changes s in x and y in the gradient.

        α₁ = sᵀD⁻²s / sᵀD⁻¹y        α₂ = sᵀDy / yᵀD²y

    If α₂ ≤ τ α₁, α is the least of the last `window` values of α₂ and τ falls by a tenth;
    otherwise α = α₁ and τ rises by a tenth. τ starts at `threshold`. The values then rise now and
    then, so pair it with `Armijo(window=25)`.

    D is the preconditioner, or with `scaling=L` it is x clipped to [1/L, L]. That suits x ≥ 0 of
    order one, and makes scaled gradient projection (Bonettini, Zanella and Zanni, 2009).

    Args:
        scaling: L, at least 1; None to use the preconditioner.
        threshold: the first τ.
        window: how many values of α₂ to remember.
    """

    scaling: float | None = None
    threshold: float = 0.5
    window: int = 3

    def __post_init__(self) -> None:
        if self.scaling is not None and not self.scaling >= 1:
            raise ValueError(f"scaling must be at least 1, got {self.scaling}")
        require_positive("threshold", self.threshold)
        require_positive("window", self.window)

    def new_memory(self) -> StepLengthMemory:
        return StepLengthMemory()

    def propose(self, problem: Problem, face: Face, memory: StepLengthMemory) -> Tensor:
        if self.scaling is not None and problem.preconditioner is not None:
            raise ValueError("the scaling by x takes the place of a preconditioner; got both")
        length = 1.0 if memory.length is None else memory.length
        return self._multiply(face, face.gradient) * -length

    def update(self, memory: StepLengthMemory, move: Move) -> None:
        s, y = move.displacement(), move.gradient_change()
        wide, narrow = self._solve(move.after, s), self._multiply(move.after, y)
        long = self._length(inner(wide, wide), inner(wide, y))
        short = self._length(inner(s, narrow), inner(narrow, narrow))
        if short is not None:
            memory.short_lengths = [*memory.short_lengths, short][-self.window :]
        if short is not None and (
            long is None or short / long <= self.threshold * memory.threshold
        ):
            memory.length, memory.threshold = min(memory.short_lengths), 0.9 * memory.threshold
        else:
            memory.length, memory.threshold = long, 1.1 * memory.threshold

    def is_scaled(self, memory: StepLengthMemory) -> bool:
        return memory.length is not None

    def _length(self, top: Scalar, bottom: Scalar) -> Scalar:
        """A step length, or None without positive curvature."""
        valid = 0 < number(top) < math.inf and 0 < number(bottom) < math.inf
        return top / bottom if valid else None

    def _multiply(self, face: Face, v: Tensor) -> Tensor:
        if self.scaling is None:
            return face.precondition(v)
        return face.restrict_(v * face.point.x.clamp(1 / self.scaling, self.scaling))

    def _solve(self, face: Face, v: Tensor) -> Tensor:
        if self.scaling is None:
            return v if face.preconditioner is None else face.preconditioner.solve(v)
        return v / face.point.x.clamp(1 / self.scaling, self.scaling)


@dataclass(frozen=True, kw_only=True)
class ClippedBarzilaiBorwein(BarzilaiBorwein):
    """`BarzilaiBorwein` with a given first α and fixed limits, as Magnani (2015) prints it.

    Unlike the plain rule, it depends on the scales of x and f.

    Args:
        scaling, threshold, window: as for `BarzilaiBorwein`.
        first: the first α.
        shortest, longest: the limits of α₁ and α₂. Without positive curvature they are `longest`.
    """

    first: float
    shortest: float
    longest: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.shortest <= self.first <= self.longest < math.inf:
            raise ValueError(
                "0 < shortest ≤ first ≤ longest < ∞ must hold, "
                f"got {self.shortest}, {self.first} and {self.longest}"
            )

    def new_memory(self) -> StepLengthMemory:
        return StepLengthMemory(self.first)

    def _length(self, top: Scalar, bottom: Scalar) -> Scalar:
        length = super()._length(top, bottom)
        return self.longest if length is None else max(self.shortest, min(self.longest, length))
