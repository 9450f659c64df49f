"""The statistics by which simulated clouds are compared with snapshots."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten

_RIDGE = 0.05  # added to a covariance's eigenvalues, as a fraction of their mean
_MAX_AXES = 4  # principal components on which a cloud's correlations and shape are compared


class SummaryStatistics:
    """Features of a state, whose means summarise each snapshot's location, scale and shape.

    Let ``z`` be the state standardised by a snapshot's moments, ``u`` its leading whitened
    principal components, and ``b = u / sqrt(1 + u² / 4)``. The features are ``z``,
    ``sqrt(1 + z²)``, the products ``b_i b_j`` and ``sin(1.5 u)``. None grows faster than linearly.

    Attributes:
        observed: The features of each snapshot's own points, ``[n, features]``.
        observed_means: Their means, ``[clouds, features]``.
    """

    def __init__(self, clouds: Sequence[Tensor], spread: Tensor) -> None:
        flat = [flatten(cloud) for cloud in clouds]
        self.mean = torch.stack([x.mean(0) for x in flat])
        deviations = torch.stack([x.std(0, correction=0) for x in flat])
        self.scale = deviations.maximum(spread.flatten() / 50)
        z = [((x - m) / s).double() for x, m, s in zip(flat, self.mean, self.scale, strict=True)]
        eigenvalues, axes = torch.linalg.eigh(torch.stack([x.T @ x / len(x) for x in z]))
        rows = sorted(map(len, clouds))[len(clouds) // 2]
        kept = min(_MAX_AXES, eigenvalues.shape[1], rows // 40)  # a shape needs many rows
        axes = axes / eigenvalues.clamp_min(0.01).sqrt()[:, None]
        self.axes = axes.flip(2)[..., :kept].to(self.mean)
        # Squares along the axes show the correlations, but a lone one repeats the variances.
        self.pairs = torch.triu_indices(kept, kept, int(kept == 1), device=spread.device)
        self.observed = [
            self(x[:, None], slice(k, k + 1))[:, 0].double() for k, x in enumerate(flat)
        ]
        self.observed_means = torch.stack([values.mean(0) for values in self.observed])

    def __call__(self, x: Tensor, clouds: slice = slice(None)) -> Tensor:
        """Return the features ``[N, clouds, features]`` of states ``x`` ``[N, clouds, *event]``.

        They are the standardised state ``z``, ``sqrt(1 + z²)``, and bounded products and sines of
        its leading principal components. ``clouds`` selects the snapshots by whose moments the
        columns of ``x`` are standardised.
        """
        z = (flatten(x, 2) - self.mean[clouds]) / self.scale[clouds]
        u = (z.transpose(0, 1) @ self.axes[clouds]).transpose(0, 1)
        bounded = u * (1 + u.square() / 4).rsqrt()
        products = bounded.index_select(2, self.pairs[0]) * bounded.index_select(2, self.pairs[1])
        return torch.cat([z, (1 + z.square()).sqrt(), products, (1.5 * u).sin()], 2)


def whitening(cloud: Tensor) -> Tensor:
    """Return a ridge-regularised PCA whitening matrix ``[d, d]`` for the points ``[n, d]``.

    ``cloud @ matrix`` has a covariance near ``I / d``, and so a total variance near one.
    """
    centred = (cloud - cloud.mean(0)).double()
    eigenvalues, axes = torch.linalg.eigh(centred.T @ centred / len(cloud))
    eigenvalues = eigenvalues.clamp_min(0) + _RIDGE * eigenvalues.mean() + 0.0025
    return (axes / (eigenvalues * len(eigenvalues)).sqrt()).to(cloud)
