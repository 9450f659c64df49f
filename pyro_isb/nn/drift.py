"""A learned drift of the internal states: an affine part per step, plus a network."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pyro_isb._support.files import prefixed, section
from pyro_isb.equation.diffusion import StepDiffusion
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Euler
from pyro_isb.nn.base import TwoHeadedNetwork
from pyro_isb.nn.mlp import MLP

_TABLES = {"centre": 0.0, "scale": 1.0, "intercept": 0.0, "slope": 0.0, "gain": 1.0}
_BOUNDS = {"low": -math.inf, "high": math.inf, "min_arrival": -math.inf, "max_arrival": math.inf}
_TABLES |= _BOUNDS | {"noise": 1.0, "network_mask": 1.0}
_NAMES_IN_FILES = {"min_arrival": "least", "max_arrival": "most", "network_mask": "trust"}
_RIDGE = 0.2  # slopes shrink to zero for states whose spread is below this times the step's noise
_BLOCK_ROWS, _BLOCK_ENTRIES = 2048, 2**17


@dataclass(frozen=True, eq=False)
class Affine:
    """The coordinate-wise affine map ``x -> centre + factor * (x - centre) + shift``."""

    centre: Tensor
    factor: Tensor
    shift: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.centre + self.factor * (x - self.centre) + self.shift


class Drift(nn.Module):
    """A learned drift for one direction of time: an affine map per grid step, plus a network.

    On step ``k``, with ``z = (x - centre[k]) / scale[k]``, the drift is::

        intercept[k] + slope[k] z + network_mask[k] gain[k] network(z, t)

    These per-step buffers, the tables, are fitted by least squares. They carry the units, the mean
    displacement and most of the stiffness, so the network's inputs and targets are of order one.

    Where ``z`` is outside the training range ``[low[k], high[k]]``, a network output that points
    further out is set to zero. The drift is also clipped so that the step's mean lies in
    ``[min_arrival[k], max_arrival[k]]``, shifted by however far ``x`` is outside the training
    range.

    ``noise[k]`` is the step's diffusion, as a multiple of the reference process's.
    """

    centre: Tensor  # each (K, *event)
    scale: Tensor
    intercept: Tensor
    slope: Tensor
    gain: Tensor
    low: Tensor
    high: Tensor
    min_arrival: Tensor
    max_arrival: Tensor
    noise: Tensor
    network_mask: Tensor
    lengths: Tensor  # (K, 1, ...)
    clock: Tensor  # (K,) just after each step's departure, in [0, 1]

    def __init__(self, network: nn.Module, grid: TimeGrid, state: Tensor, forward: bool) -> None:
        super().__init__()
        self.network, self.grid, self.is_forward = network, grid, forward
        for name, fill in _TABLES.items():
            self.register_buffer(name, state.new_full((grid.num_steps, *state.shape), fill))
        self.set_clock()

    def set_clock(self) -> None:
        """Tabulate each grid step's length, and the time in [0, 1] that the network gets on it."""
        times = self.grid.times[:-1] + (0.01 if self.is_forward else 0.99) * self.grid.lengths
        clock = next(self.network.parameters()).new_tensor(self.grid.fraction(times))
        self.register_buffer("clock", clock, persistent=False)
        lengths = self.centre.new_tensor(self.grid.lengths)
        lengths = lengths.reshape(-1, *(1,) * (self.centre.dim() - 1))
        self.register_buffer("lengths", lengths, persistent=False)

    @property
    def is_used(self) -> bool:
        """Whether the network contributes to the drift on at least one grid step."""
        return bool(self.network_mask.any())

    def kernel(self, reference: Kernel) -> Kernel:
        """Return the Euler-Maruyama kernel with this drift and the diffusion of ``reference``.

        A state-independent diffusion is multiplied by this drift's own noise factor for each grid
        step.
        """
        diffusion = reference.diffusion
        if not reference.noise_varies:
            diffusion = StepDiffusion(self.grid, reference.diffusions(self.grid) * self.noise)
        return replace(reference, drift=self, diffusion=diffusion, solver=Euler(), breaks=())

    def forward(self, x: Tensor, t: Any) -> Tensor:
        """Return the drift of states ``[n, *event]`` on the grid step that leaves time ``t``."""
        step = int(self.grid.step_from(float(t), self.is_forward))
        return self.velocity(x, torch.full((1,), step, device=x.device))

    def velocity(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return the clipped drift of states ``[n, *event]`` on the grid steps ``steps``.

        ``steps`` holds one index for each state, or a single one for all. The drift is an affine
        part plus the scaled network output, which is dropped where it points further out of the
        training range. The sum is clipped so that the step's mean arrives within that step's
        bounds, which are shifted by however far ``x`` lies outside the training range.
        """
        size = min(_BLOCK_ROWS, max(1, _BLOCK_ENTRIES // x[0].numel()))
        pieces = []
        for start in range(0, len(x), size):
            k = steps if len(steps) == 1 else steps[start : start + size]
            block = x[start : start + size]
            clock = self.clock[k]
            z = self.standardise(block, k)
            if not isinstance(self.network, MLP):  # only the MLP broadcasts a single time
                clock = clock.expand(len(z)).contiguous()
            output = self.head(self.network(z.to(clock), clock)).to(z)
            low, high = self.low.index_select(0, k), self.high.index_select(0, k)
            output = output.masked_fill(((z < low) & (output < 0)) | ((z > high) & (output > 0)), 0)
            velocity = self.affine(z, k) + (self.gain[k] * self.network_mask[k]) * output
            clipped = block - self.scale.index_select(0, k) * (z - z.clamp(low, high))
            limits = (
                (bound[k] - clipped) / self.lengths[k]
                for bound in (self.min_arrival, self.max_arrival)
            )
            pieces.append(velocity.clamp(*limits))
        return torch.cat(pieces)

    def standardise(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return the network's input ``z = (x - centre[k]) / scale[k]`` for the steps ``k``."""
        return (x - self.centre.index_select(0, steps)) / self.scale.index_select(0, steps)

    def affine(self, z: Tensor, steps: Tensor) -> Tensor:
        """Return the drift's affine part, ``intercept[k] + slope[k] z``, for the steps ``k``.

        ``z`` holds the states, standardised by each step's centre and scale.
        """
        return self.intercept.index_select(0, steps) + self.slope.index_select(0, steps) * z

    def head(self, output: Tensor) -> Tensor:
        """Select this drift's direction from a two-headed network's output; pass others through."""
        two_headed = isinstance(self.network, TwoHeadedNetwork)
        return output[:, 0 if self.is_forward else 1] if two_headed else output

    def residual(self, x: Tensor, steps: Tensor, velocity: Tensor) -> Tensor:
        """Return the network's regression target, ``(velocity - affine part) / gain``, at ``x``.

        The gain is the factor that scales the network's output on each of the grid steps ``steps``.
        """
        remainder = velocity - self.affine(self.standardise(x, steps), steps)
        return (remainder / self.gain.index_select(0, steps)).to(self.clock)

    def calibrate(self, step: int, x: Tensor, velocity: Tensor, noise_std: Tensor) -> None:
        """Fit one step's standardisation, affine part and gain to pairs ``(x, velocity)``.

        The gain, which scales the network's output, is about the root mean square residual of the
        affine fit. ``noise_std``, the standard deviation of the step's noise, is a floor on the
        standardisation's scale. An image's pixels share one scale, slope and gain.
        """
        dims = _pooled_dims(x)
        self.centre[step] = x.mean(0)
        variance = (x - self.centre[step]).square().mean(dims)
        self.scale[step] = (variance + noise_std.square()).sqrt()
        self.intercept[step], self.slope[step], residuals = self._fit_affine(
            step, x, velocity, noise_std
        )
        rms_residual = residuals.square().mean(dims).sqrt()
        self.gain[step] = rms_residual + 0.01 * noise_std / float(self.grid.lengths[step])

    def calibrate_residual(self, paths: Tensor, deviations: Tensor, signal: float) -> None:
        """Set each step's input and output scales for learning a correction to a base process.

        The network is also masked out on all steps, so that it does not yet add to the drift.

        Args:
            paths: The base process's paths, ``[K + 1, n, *event]``. They set the standardisation
                and the range of the network's inputs.
            deviations: The standard deviation of each step's noise, ``[K, *event]``.
            signal: The displacement per step for a network output of one, in those deviations.
        """
        x = paths[:-1] if self.is_forward else paths[1:]
        self.centre.copy_(x.mean(1))
        self.scale.copy_((x.var(1) + deviations.square()).sqrt())
        self.low.copy_((x.amin(1) - self.centre) / self.scale - 1)
        self.high.copy_((x.amax(1) - self.centre) / self.scale + 1)
        self.gain.copy_(signal * deviations / self.lengths)
        self.network_mask.zero_()

    def recalibrate(self, step: int, x: Tensor, velocity: Tensor, noise_std: Tensor) -> None:
        """Refit one step's affine part to a trained drift's residuals on pairs ``(x, velocity)``.

        The fit is added to the present affine part. The scaling of the network's input and output
        does not change, so the trained network stays valid. ``noise_std`` is the standard deviation
        of the step's noise, which sets the ridge penalty.
        """
        residuals = velocity - self.velocity(x, torch.full((1,), step, device=x.device))
        intercept, slope, _ = self._fit_affine(step, x, residuals, noise_std)
        self.intercept[step] += intercept
        self.slope[step] += slope

    def _fit_affine(self, step: int, x: Tensor, v: Tensor, noise_std: Tensor) -> tuple[Tensor, ...]:
        """Ridge-regress ``v`` on the standardised ``x``; return intercept, slope and residuals.

        For each coordinate, ``slope = cov(z, v) / (var(z) + (_RIDGE * noise_std / scale)²)``.
        """
        z = (x - self.centre[step]) / self.scale[step]
        dims = _pooled_dims(x)
        dz, dv = z - z.mean(0), v - v.mean(0)
        ridge = (_RIDGE * noise_std / self.scale[step]).square()
        slope = (dz * dv).mean(dims) / (dz.square().mean(dims) + ridge)
        return v.mean(0) - slope * z.mean(0), slope, dv - slope * dz

    def set_clipping_bounds(self, step: int, departures: Tensor, arrivals: Tensor) -> None:
        """Set one calibrated step's range of network inputs, and the bounds on its mean arrival.

        ``departures`` and ``arrivals`` are the lower and upper corners ``[2, *event]`` of boxes
        around the states before and after the step.
        """
        self.low[step], self.high[step] = (departures - self.centre[step]) / self.scale[step]
        self.min_arrival[step], self.max_arrival[step] = arrivals

    def conjugate(self, step: int, before: Affine, after: Affine) -> None:
        """Transform one step's drift in place, by affine maps of the states before and after it.

        The step's mean map ``m(x) = x + h drift(x)``, for its length ``h``, becomes
        ``after ∘ m ∘ before⁻¹``, apart from clipping. The bounds on the step's mean arrival can
        only tighten, and the network's weights do not change.
        """
        centre, scale, length = self.centre[step], self.scale[step], self.lengths[step]
        self.intercept[step] = after(centre + length * self.intercept[step]) - before(centre)
        self.intercept[step] /= length
        extra_slope = (after.factor - before.factor) * scale / length
        self.slope[step] = after.factor * self.slope[step] + extra_slope
        self.gain[step] *= after.factor
        # The clipping bounds may only tighten.
        self.min_arrival[step] = after(self.min_arrival[step]).maximum(self.min_arrival[step])
        self.max_arrival[step] = after(self.max_arrival[step]).minimum(self.max_arrival[step])
        self.centre[step], self.scale[step] = before(centre), before.factor * scale

    def on_grid(self, grid: TimeGrid) -> "Drift":
        """Return a copy for further training on another grid over the same span.

        Each new step takes the standardisation, affine part and output scale of the old step at its
        midpoint. Clipping is removed, the factors on the diffusion are reset to one, and the
        network is enabled on all steps.
        """
        other = copy.deepcopy(self)
        steps = torch.as_tensor(self.grid.step_from(grid.midpoints), device=self.clock.device)
        for name in _TABLES:
            setattr(other, name, getattr(self, name)[steps])
        for name in (*_BOUNDS, "noise", "network_mask"):
            getattr(other, name).fill_(_TABLES[name])
        other.grid = grid
        other.set_clock()
        return other


class Drifts(NamedTuple):
    """The forward and backward drifts of a bridge."""

    forward: Drift
    backward: Drift

    def towards(self, forward: bool) -> Drift:
        return self.forward if forward else self.backward

    def tensors(self) -> dict[str, Tensor]:
        """Return a copy of both drifts' weights and buffers, under their names in saved files."""
        tensors: dict[str, Tensor] = {}
        for direction, drift in zip(self._fields, self, strict=True):
            state = {_NAMES_IN_FILES.get(name, name): x for name, x in drift.state_dict().items()}
            tensors |= prefixed(direction, state)
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Load both drifts' weights and buffers in place, from the output of :meth:`tensors`."""
        names = {stored: name for name, stored in _NAMES_IN_FILES.items()}
        for direction, drift in zip(self._fields, self, strict=True):
            state = section(direction, tensors)
            drift.load_state_dict({names.get(key, key): value for key, value in state.items()})


def _pooled_dims(x: Tensor) -> tuple[int, ...]:
    """Return the dimensions of ``x`` to average over: the batch, and for images the pixels too."""
    return tuple(range(x.dim())) if x.dim() > 2 else (0,)
