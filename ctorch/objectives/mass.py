"""The 1-norm where it is smooth."""

import torch
from torch import Tensor

from ctorch.objectives.penalties import Penalty


class Mass(Penalty):
    """`Σₘ weightsₘ Σⱼ xₘⱼ`: exactly the 1-norm under a constraint that keeps `x ≥ 0`.

    It is linear, so any method can take it, and it leaves true zeros.
    """

    def forward(self, x: Tensor) -> Tensor:
        images, weights = self.images(x)
        sums = images.flatten(1).sum(dim=1, dtype=None if x.is_mps else torch.float64)
        return sums.sum() if weights is None else sums @ weights.to(sums)
