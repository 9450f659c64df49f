"""The coordinates in which covariances are block diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.dimensions import FULL_MIXTURES_UP_TO
from pyro_isb.groups.mixture import CORRELATED
from pyro_isb.model.defaults import MANY_COLUMNS

_TIE_BREAK = 1e-6  # ranks axes along which only the clouds' means differ before constant ones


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
        """Return the basis of principal axes of the clouds' average covariance, the widest first.

        The states are first whitened by the SDE's noise, which is therefore isotropic in the basis.
        The result is scaled to a mean squared norm of one. From 200 dimensions on, under
        uncorrelated noise, there is no rotation: the estimated axes would be mostly sampling error.

        Args:
            clouds: The states ``[n, *event]`` of each snapshot.
            scales: The noise's standard deviation in each coordinate, up to a common factor.
            correlation: The Cholesky factor of the noise's correlation matrix, if it has one.
        """
        points = [flatten(cloud).double() for cloud in clouds]
        scales = scales.flatten().double()
        centre = torch.stack([x.mean(0) for x in points]).mean(0)
        is_diagonal = len(scales) >= MANY_COLUMNS and correlation is None
        root = BlockDiagonal.from_diagonal(scales, 1 if is_diagonal else len(scales))
        if correlation is not None:
            root = root @ BlockDiagonal.of(correlation.double(), root.block_size)
        points = [root.inverse()(x - centre) for x in points]
        mean_squares = torch.stack([x.square().mean(0) for x in points]).mean(0)
        rms_norm = float(mean_squares.sum()) ** 0.5 or 1.0
        if not is_diagonal:
            shape = root.block.shape
            within = torch.stack([x.T.cov(correction=0).view(shape) for x in points]).mean(0)
            between = torch.stack([x.mean(0) for x in points]).T.cov(correction=0).view(shape)
            axes = torch.linalg.eigh(within + _TIE_BREAK * between)[1].flip(1)
            root = root @ BlockDiagonal.of(axes, root.block_size)
        return cls(centre, root.inverse() * (1 / rms_norm), root * rms_norm)

    @property
    def block_size(self) -> int:
        """The default number of leading coordinates among which a covariance is dense.

        That is all of them in up to ten dimensions, six in more, and one for a diagonal basis.
        """
        size = self.analysis.block_size
        return size if size <= FULL_MIXTURES_UP_TO else CORRELATED

    def inward(self, x: Tensor) -> Tensor:
        """Map states ``[n, *event]`` to centred float64 coordinates ``[n, d]`` in this basis."""
        return self.analysis(flatten(x) - self.centre)

    def displacement(self, change: Tensor, like: Tensor) -> Tensor:
        """Map a difference ``[n, d]`` in basis coordinates to state space, shaped as ``like``."""
        return self.synthesis.to(like)(change.to(like)).view_as(like)
