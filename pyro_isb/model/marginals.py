"""The ends of a bridge: its initial and terminal marginals, as samples or distributions."""

import math
import weakref
from collections.abc import Callable
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from pyro_isb._support.arrays import as_tensor, flatten, require_count, require_finite
from pyro_isb._support.linalg import root
from pyro_isb._support.random import draw_evenly, draw_rows, seeded

End = Tensor | Distribution

_MAX_KERNELS = 2048  # samples are thinned to this many for a kernel density estimate


class Samples(dist.TorchDistribution):
    """The empirical distribution of the rows of ``points`` ``[n, *event]``.

    One call of ``sample`` draws without replacement until the rows run out. Each draw is still
    uniform, and the batch is closer to the data than independent draws would be. NUTS and SVI need
    a density, so ``log_prob`` is that of a Gaussian kernel density estimate.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, points: Tensor, batch_shape: tuple[int, ...] = ()) -> None:
        self.points = points
        super().__init__(torch.Size(batch_shape), points.shape[1:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Samples":
        return Samples(self.points, batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        rows = draw_rows(len(self.points), math.prod(shape), self.points.device)
        return self.points[rows].reshape((*shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log of a Gaussian kernel density estimate with a diagonal bandwidth.

        For n rows y_i in d dimensions, with Scott's (1992) rule for the bandwidth::

            p(x) = mean_i N(x; y_i, diag(h²)),    h_j = std_j n^(-1 / (d + 4))

        Of more than 2,048 rows, an evenly strided subset is used. Coordinates that are constant
        over the rows are left out; a ``value`` that differs in one of them raises ``ValueError``.
        """
        shape = value.shape[: value.dim() - len(self.event_shape)]
        rows = flatten(self.points[:: -(-len(self.points) // _MAX_KERNELS)])
        x = value.reshape(-1, rows.shape[1])
        varies = flatten(self.points != self.points[0]).any(0)
        if (x != rows[0])[:, ~varies].any():
            raise ValueError(
                "An end given as samples has no density away from a value that all its rows "
                "share. For NUTS or SVI, give that end as a distribution."
            )
        rows, x = rows[:, varies], x[:, varies]
        size = int(varies.sum())
        if size == 0:
            return value.new_zeros(shape)
        h = flatten(self.points)[:, varies].std(0) * len(rows) ** (-1 / (size + 4))
        rows, x = ((part - rows.mean(0)) / h for part in (rows, x))
        log_sum = (x @ rows.T - rows.square().sum(1) / 2).logsumexp(1) - x.square().sum(1) / 2
        log_normaliser = math.log(len(rows)) + size * math.log(2 * math.pi) / 2
        return (log_sum - h.log().sum() - log_normaliser).reshape(shape)


class Smoothed(Samples):
    """An empirical distribution whose kernel density estimate keeps the mean and covariance.

    For n rows y_i in d dimensions with mean m and covariance C, the kernels' centres are shrunk
    towards the mean (Liu and West, 2001)::

        p(x) = mean_i N(x; m + sqrt(1 - h²) (y_i - m), h² C),    h = n^(-1 / (d + 4))

    ``sample`` still returns rows of ``points``. ``support`` is reported to Pyro, but does not
    truncate the density. With ``n <= d`` or a constant coordinate, the density is that of
    :class:`Samples`.
    """

    def __init__(
        self, points: Tensor, support: constraints.Constraint, batch_shape: tuple[int, ...] = ()
    ) -> None:
        super().__init__(points, batch_shape)
        self._support = support

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Smoothed":
        return Smoothed(self.points, self.support, batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        rows = flatten(self.points[:: -(-len(self.points) // _MAX_KERNELS)]).double()
        count, size = rows.shape
        if count <= size or (rows == rows[0]).all(0).any():
            return super().log_prob(value)
        mean = rows.mean(0)
        h2 = count ** (-2 / (size + 4))
        cholesky = root(h2 * rows.T.cov(correction=0).reshape(size, size))
        x, centres = (
            torch.linalg.solve_triangular(cholesky.T, part, upper=True, left=False)
            for part in (value.reshape(-1, size) - mean, math.sqrt(1 - h2) * (rows - mean))
        )
        log_sum = (x @ centres.T - centres.square().sum(1) / 2).logsumexp(1) - x.square().sum(1) / 2
        log_normaliser = cholesky.diagonal().log().sum() + size * math.log(2 * math.pi) / 2
        shape = value.shape[: value.dim() - len(self.event_shape)]
        return (log_sum - log_normaliser - math.log(count)).to(value).reshape(shape)


class Free(Samples):
    """An unknown initial or terminal marginal, which :func:`fit` learns from the observations.

    Args:
        event_shape: The shape of one state, as separate numbers: ``Free(5)`` for five
            dimensions.
        points: In a fitted bridge's model, samples ``[n, *event]`` of the learned marginal.

    Example:
        >>> seen = isb.Observations(cells.day, cells[["pc1", "pc2"]])
        >>> isb.BridgeModel(isb.Free(2), isb.Free(2), seen).time_span
        (0.0, 2.0)
    """

    def __init__(self, *event_shape: int, points: Tensor | None = None) -> None:
        shape = [require_count(size, "event_shape") for size in event_shape]
        self.is_learned = points is not None
        with seeded(0):  # until it is learned, placeholders serve to check the user's functions
            super().__init__(torch.randn(32, *shape) if points is None else points)

    def __repr__(self) -> str:
        return f"Free({', '.join(map(str, self.event_shape))})"


def is_unlearned(end: End | None) -> bool:
    """Whether ``end`` is a :class:`Free` marginal that no fit has learned yet."""
    return isinstance(end, Free) and not end.is_learned


def as_end(value: Any, name: str) -> End:
    """Validate an initial or terminal marginal; return samples ``[n, *event]`` or a distribution.

    A distribution's batch dimensions become event dimensions. ``name`` is the argument's, for
    errors.
    """
    if isinstance(value, Distribution):
        if value.batch_shape or not isinstance(value, TorchDistributionMixin):
            value = dist.Independent(value, len(value.batch_shape))
        points = typical_points(value)
        if not points.is_floating_point():
            raise ValueError(f"`{name}` draws {points.dtype}; use a distribution on real numbers.")
        require_finite(points, name)
        return value
    points = as_tensor(value, name)
    if points.dim() == 0:
        raise ValueError(
            f"`{name}` is a single number, but must be samples [n, *event] or a distribution. "
            f"For a point mass pass one sample, [{float(points):g}]."
        )
    if points.numel() == 0:
        raise ValueError(f"`{name}` is empty (shape {list(points.shape)}); pass at least one row.")
    require_finite(points, name)
    return points


def as_distribution(end: End) -> Any:
    """Return a marginal as a Pyro distribution, by wrapping a tensor in :class:`Samples`."""
    return Samples(end) if isinstance(end, Tensor) else end


def draw(end: End, count: int) -> Tensor:
    """Draw ``[count, *event]`` states from a marginal that is samples or a distribution."""
    return as_distribution(end).sample((count,))


def draw_stratified(end: End, count: int) -> Tensor:
    """Draw ``[count, *event]`` states from a marginal, stratified in space where possible.

    If ``end`` has more than ``count`` samples, they are subsampled systematically in k-d tree
    order, so that each cluster gets its share. Otherwise this is :func:`draw`.
    """
    points = end.points if isinstance(end, Samples) else end
    if isinstance(points, Tensor) and count < len(points):
        return points[draw_evenly(points, count)]
    return draw(end, count)


def typical_points(end: End, count: int = 2048) -> Tensor:
    """Return a reproducible sample ``[n, *event]`` of a marginal, drawn with a fixed seed.

    It has ``count`` draws of a distribution, or up to ``count`` distinct rows of given samples.
    """
    end = end.points if isinstance(end, Samples) else end
    with seeded(0):
        return draw(end, min(count, len(end)) if isinstance(end, Tensor) else count)


def convert(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """Return a tensor or a distribution on ``device``, with its floating parts as ``dtype``."""
    return map_tensors(
        lambda x: x.to(device).to(dtype if x.is_floating_point() else x.dtype), value
    )


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Return a copy of a tensor or a distribution, with ``function`` applied to each tensor."""
    copies: dict[int, Any] = {}  # a transform and its inverse refer to each other

    def mapped(item: Any) -> Any:
        if isinstance(item, Tensor):
            return function(item)
        if isinstance(item, list):
            return list(map(mapped, item))
        if not isinstance(item, Distribution | Transform) or isinstance(item, torch.nn.Module):
            return None if isinstance(item, weakref.ref) else item
        if id(item) not in copies:  # copy.copy would drop an inverse transform's link to its base
            copies[id(item)] = new = object.__new__(type(item))
            vars(new).update({key: mapped(part) for key, part in vars(item).items()})
        return copies[id(item)]

    return mapped(value)
