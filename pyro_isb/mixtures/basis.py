"""The coordinates in which covariances are block diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb.groups.mixture import CORRELATED
from pyro_isb.model.defaults import MANY_COLUMNS

_FULL_UP_TO = 10  # dimensions, in which a full covariance costs no more than a block does in fifty
_TIE_BREAK = 1e-6  # keeps directions in which only the means differ apart from constant columns


@dataclass(frozen=True, eq=False)
class Basis:
    """The affine map ``y = A (x − centre)`` of flat states, in float64.

    Attributes:
        analysis: ``A``, whose inverse is ``synthesis``. It is either dense or diagonal.
    """

    centre: Tensor
    analysis: BlockDiagonal
    synthesis: BlockDiagonal

    @classmethod
    def principal(
        cls, clouds: Sequence[Tensor], scales: Tensor, correlation: Tensor | None = None
    ) -> "Basis":
        """Return the principal axes within the clouds, the widest first, in units of the data.

        They are found after whitening by a noise with these ``scales`` and this Cholesky factor of
        its correlations, which is therefore isotropic in the basis. Hundreds of columns are only
        scaled: their principal axes would be mostly chance, and would blur rare columns together.
        """
        points, scales = [flatten(cloud).double() for cloud in clouds], scales.flatten().double()
        centre = torch.stack([x.mean(0) for x in points]).mean(0)
        is_diagonal = len(scales) >= MANY_COLUMNS and correlation is None
        root = BlockDiagonal.from_diagonal(scales, 1 if is_diagonal else len(scales))
        if correlation is not None:
            root = root @ BlockDiagonal.of(correlation.double(), root.block_size)
        points = [root.inverse()(x - centre) for x in points]
        size = float(torch.stack([x.square().mean(0) for x in points]).mean(0).sum()) ** 0.5 or 1.0
        if not is_diagonal:
            shape = root.block.shape
            within = torch.stack([x.T.cov(correction=0).view(shape) for x in points]).mean(0)
            between = torch.stack([x.mean(0) for x in points]).T.cov(correction=0).view(shape)
            axes = torch.linalg.eigh(within + _TIE_BREAK * between)[1].flip(1)
            root = root @ BlockDiagonal.of(axes, root.block_size)
        return cls(centre, root.inverse() * (1 / size), root * size)

    @property
    def block_size(self) -> int:
        """The size of the covariances' dense block, unless a linear reference couples more axes."""
        size = self.analysis.block_size
        return size if size <= _FULL_UP_TO else CORRELATED

    def inward(self, x: Tensor) -> Tensor:
        """Map states ``[n, *event]`` to float64 coordinates ``[n, d]``."""
        return self.analysis(flatten(x) - self.centre)

    def displacement(self, change: Tensor, like: Tensor) -> Tensor:
        """Map a difference of coordinates to one of states, shaped and typed as ``like``."""
        return self.synthesis.to(like)(change.to(like)).view_as(like)
