"""Running a Pyro program that is written for one draw of the constants, under any outer handlers.

``Predictive(parallel=True)`` and ``vectorize_particles=True`` put a plate around a model, and
expect it to broadcast. A user's drift does not: ``-rate * x`` would pair draws with coordinates. So
the program runs under ``torch.func.vmap``, where it sees one draw, and each of its sites is passed
on to the outer handlers with the plates' batch shape.
"""

import math
import weakref
from collections.abc import Callable
from itertools import dropwhile
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import apply_stack, get_mask, get_plates
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from pyro_isb._support.batching import is_batched, on_whole_batch, users_line, vectorised
from pyro_isb._support.private_api import handler_stack
from pyro_isb.likelihoods.handlers import program_scope
from pyro_isb.model.marginals import map_tensors

_NEVER_BATCHED = (int, float, str, type(None), constraints.Constraint, weakref.ref)


def for_each_draw(program: Callable[[], Tensor]) -> Tensor:
    """Run ``program`` once for each entry of the enclosing plates, as one vectorised call.

    Args:
        program: Returns ``[m, *event]``.

    Returns:
        ``[m, *batch, *event]``, where ``batch`` is the shape of the enclosing plates.
    """
    batch = plate_shape()
    is_scored = get_mask() is not False
    with handler_stack([]) as outer, program_scope(0):
        if not batch:
            with _Boundary(outer):
                return program()

        def one(draw: Tensor) -> tuple[Tensor]:
            with _BatchedBoundary(outer, batch, draw, is_scored):
                return (program(),)

        try:
            (result,) = vectorised(
                one, [torch.arange(batch.numel(), device="cpu")], None, "different"
            )
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise ValueError(
                f"The model cannot run inside a plate, because torch.func.vmap cannot run "
                f"{users_line(error)}. Use torch.where in place of a branch on a constant; or pass "
                "parallel=False, or vectorize_particles=False."
            ) from error
    return result.transpose(0, 1).unflatten(1, batch)


def plate_shape() -> torch.Size:
    """Return the batch shape that the enclosing plates give to a sample site."""
    sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
    return torch.Size(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


class _Boundary(Messenger):
    """The outermost handler of a private handler stack, which forwards each site to ``outer``.

    A handler such as ``poutine.do`` or ``poutine.reparam`` sends further messages through the whole
    stack. Separating the two stacks keeps those from reaching the program's own handlers again.
    """

    def __init__(self, outer: list[Messenger]) -> None:
        super().__init__()
        self.outer = outer

    def _pyro_param(self, message: Any) -> None:
        message.update(value=self._send(message), done=True)

    def _pyro_sample(self, message: Any) -> None:
        value = self._send(message) if site_is_subsample(message) else self._value_of(message)
        message.update(value=value, done=True)

    def _value_of(self, message: Any) -> Any:
        """Get a sample site's value from the outer handlers, without size-one leading padding.

        A latent value whose shape differs from its distribution's only by leading dimensions of
        size one is reshaped to the distribution's.
        """
        value = self._send(message)
        shape = message["fn"].shape()
        value = torch.as_tensor(value) if isinstance(value, int | float) else value
        if message["is_observed"] or not isinstance(value, Tensor):
            return value
        return value.reshape(shape) if _is_padded(value.shape, shape) else value

    def _send(self, message: Any, **changes: Any) -> Any:
        """Run a copy of ``message`` with ``changes`` through the outer stack; return its value."""
        sent: Any = {**message, "infer": dict(message["infer"] or {}), **changes}
        with handler_stack(self.outer):
            apply_stack(sent)
        return sent["value"]


class _BatchedBoundary(_Boundary):
    """Forwards the sites of a program that runs inside ``vmap`` to the Pyro handlers outside it.

    The program sees one draw, which is one entry of the enclosing plates. The ``outer`` handlers
    see a single site for all the draws, with the batch shape ``batch``.

    Args:
        draw: The index of the current draw: a scalar that ``vmap`` batches.
        is_scored: Whether the outer handlers need log densities, which ``Predictive`` does not.
    """

    def __init__(
        self, outer: list[Messenger], batch: torch.Size, draw: Tensor, is_scored: bool
    ) -> None:
        super().__init__(outer)
        self.batch, self.draw, self.is_scored = batch, draw, is_scored
        taken = [dim for dim, size in enumerate(reversed(batch)) if size > 1]
        # How many of the rightmost batch dimensions are left for the program's own plates
        self.free_dims = min(taken, default=len(batch) - 1)

    def _value_of(self, message: Any) -> Any:
        """Send a sample site to the outer handlers for all draws, and return this draw's value.

        This runs inside a ``vmap`` over the entries (draws) of the enclosing plates. A distribution
        that varies by draw is sent as a stand-in, which holds its sample and its log density.
        """
        fn, given = message["fn"], message["value"]
        plates = message["cond_indep_stack"]
        if len(fn.batch_shape) > self.free_dims:  # the program's plates become event dimensions
            fn = dist.Independent(fn, len(fn.batch_shape))
            plates = ()
        batch_shape, event_shape = fn.batch_shape, fn.event_shape
        outer_shape = self.batch[: len(self.batch) - len(batch_shape)] + batch_shape

        def gathered(value: Tensor, event: torch.Size = event_shape) -> Tensor:
            """Stack ``value`` over all ``vmap`` entries, unbatched, in the plates' shape."""
            return self._all_draws(value.expand(batch_shape + event)).reshape(outer_shape + event)

        changes: dict[str, Any] = {"fn": fn, "cond_indep_stack": plates}
        if isinstance(given, Tensor) and is_batched(given):
            changes["value"] = gathered(given)
        if varies := _varies(fn, message["scale"], message["mask"]):
            sample = (
                None if given is not None else self._sample(fn).reshape(outer_shape + event_shape)
            )
            changes |= {"fn": _Evaluated(fn, outer_shape, sample), "scale": 1.0, "mask": None}
        value = self._outside(lambda: self._send(message, **changes))

        own = given
        if value is not changes.get("value", given):
            own = self._own_draw(message["name"], value, outer_shape + event_shape, fn.shape())
        if varies and self.is_scored:
            log_prob = message["fn"].log_prob(own)
            log_prob = scale_and_mask(log_prob, message["scale"], message["mask"])
            log_prob = log_prob.expand(batch_shape) if batch_shape else log_prob.sum()
            changes["fn"].scored = value, gathered(log_prob, torch.Size())
        return own

    def _sample(self, fn: Any) -> Tensor:
        """From inside ``vmap``, sample the distribution ``fn`` once for each ``vmap`` entry.

        The samples are stacked in one ordinary tensor ``[entries, ...]``, which ``vmap`` does not
        batch, so handlers outside it can use it. If ``vmap`` refuses the sampler, a loop is used.
        """
        try:
            return self._all_draws(fn() if torch.is_grad_enabled() else fn.sample())
        except RuntimeError:  # vmap refuses many of torch's samplers, such as those of Beta
            return self._sample_in_a_loop(fn)

    def _sample_in_a_loop(self, fn: Any) -> Tensor:
        """Sample a distribution whose parameters ``vmap`` has batched, by a loop outside ``vmap``.

        ``fn`` is rebuilt for each ``vmap`` entry. The result is an unbatched tensor
        ``[entries, ...]``.
        """
        stacked: dict[int, Tensor] = {}  # all the draws of each tensor in the distribution
        map_tensors(lambda tensor: stacked.setdefault(id(tensor), self._all_draws(tensor)), fn)

        def sample(number: int) -> Tensor:
            return map_tensors(lambda tensor: stacked[id(tensor)][number], fn)()

        return self._outside(lambda: torch.stack(list(map(sample, range(self.batch.numel())))))

    def _own_draw(self, name: str, value: Any, shape: torch.Size, own_shape: torch.Size) -> Tensor:
        """Select the current draw's slice from the outer handlers' ``value`` of the site ``name``.

        ``value`` must broadcast to ``shape``, which covers all draws. The slice has ``own_shape``.
        A draw is one entry of the ``vmap`` over the enclosing plates; the outer handlers are
        outside it.
        """
        value = torch.as_tensor(value)
        try:
            value = value if _is_padded(value.shape, shape, 1) else value.expand(shape)
        except RuntimeError:
            raise ValueError(
                f"The site {name!r} was given the shape {list(value.shape)}, where the enclosing "
                f"plates ask for {list(shape)}. To enumerate it, pass vectorize_particles=False."
            ) from None
        draws = value.reshape(self.batch.numel(), *own_shape)
        return draws.index_select(0, self.draw[None].to(draws.device))[0]

    def _all_draws(self, value: Tensor) -> Tensor:
        """From inside ``vmap``, stack every entry's ``value`` in one tensor ``[entries, ...]``.

        The result is an ordinary tensor, which ``vmap`` does not batch.
        """
        stacked = self._outside(lambda x: x, value)
        return stacked.expand(self.batch.numel(), *value.shape)

    def _outside(self, function: Callable[..., Any], *inputs: Tensor) -> Any:
        """Call ``function`` once, outside the enclosing ``vmap``, and return its result as it is.

        Each of the ``inputs`` that ``vmap`` batches is passed with all its entries, as a first
        dimension.
        """
        results = []

        def call(draws: Tensor, *plain: Tensor) -> tuple[Tensor]:
            results.append(function(*plain))
            return (draws,)

        on_whole_batch(call, self.draw, *inputs)
        return results[0]


def _is_padded(given: torch.Size, shape: torch.Size, kept: int = 0) -> bool:
    """Whether two shapes are equal once their leading dimensions of size one are dropped.

    The first ``kept`` dimensions are compared as they are, and the dropping starts after them.
    """

    def stripped(sizes: torch.Size) -> tuple[int, ...]:
        return (*sizes[:kept], *dropwhile(lambda size: size == 1, sizes[kept:]))

    return stripped(given) == stripped(shape)


def _varies(*parts: Any) -> bool:
    """Whether any of the distributions or tensors ``parts`` may be batched by ``vmap``.

    The answer is also true if a distribution holds an object, such as a function, whose tensors
    cannot be inspected.
    """
    pending = list(parts)
    searched = set()
    while pending:
        item = pending.pop()
        if isinstance(item, Distribution | Transform):
            pending += [] if id(item) in searched else vars(item).values()
            searched.add(id(item))
        elif isinstance(item, list | tuple):
            pending += item
        elif is_batched(item) if isinstance(item, Tensor) else not isinstance(item, _NEVER_BATCHED):
            return True
    return False


class _Evaluated(dist.TorchDistribution):
    """A stand-in, outside ``vmap``, for a distribution whose parameters ``vmap`` has batched.

    The ``original`` is unusable outside ``vmap``. So the stand-in can only return one precomputed
    ``sample``, and the log density of the site's final value, both of which are set from inside.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, original: Any, batch_shape: torch.Size, sample: Tensor | None) -> None:
        super().__init__(batch_shape, original.event_shape, validate_args=False)
        self.has_rsample = original.has_rsample
        self.drawn = sample
        self.scored: tuple[Tensor, Tensor] | None = None  # the site's value and its log density

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if self.drawn is None or math.prod(sample_shape) != 1:
            raise NotImplementedError(_ONE_VALUE_MESSAGE)
        return self.drawn.expand(*sample_shape, *self.drawn.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.scored is None or value is not self.scored[0]:
            raise NotImplementedError(_ONE_VALUE_MESSAGE)
        return self.scored[1]


_ONE_VALUE_MESSAGE = (
    "Inside a plate, a site that depends on the constants has one draw, and the density of its own "
    "value. For more, run the model outside the plate: pass vectorize_particles=False."
)
