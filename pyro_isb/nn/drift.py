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
_RIDGE = 0.2  # of a step's noise: a cloud that is narrower than this shows no slope
_BLOCK_ROWS, _BLOCK_ENTRIES = 2048, 2**17


@dataclass(frozen=True, eq=False)
class Affine:
    """The map that stretches each coordinate by ``factor`` about ``centre``, and then shifts it."""

    centre: Tensor
    factor: Tensor
    shift: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.centre + self.factor * (x - self.centre) + self.shift


class Drift(nn.Module):
    """The velocity on step ``k``, in the direction of travel.

    With ``z = (x - centre[k]) / scale[k]`` it is ``intercept[k] + slope[k] z + gain[k] net(z, t)``.
    The tables are fitted by least squares. They carry the units, the distance travelled and most
    of the stiffness, so the network always sees inputs and targets of size one.

    Beyond ``low[k]`` and ``high[k]`` the network had nothing to learn from, so there it may only
    push inward. Otherwise the odd stray path would be driven ever further out. And no step may
    overshoot: its mean stays from ``min_arrival[k]`` to ``max_arrival[k]``, or as far outside as it
    began.

    ``noise[k]`` is the step's noise, as a multiple of the reference's. Where ``network_mask[k]`` is
    0, the network is left out.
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
        """Tabulate the network's time for each step of the grid."""
        times = self.grid.times[:-1] + (0.01 if self.is_forward else 0.99) * self.grid.lengths
        clock = next(self.network.parameters()).new_tensor(self.grid.fraction(times))
        self.register_buffer("clock", clock, persistent=False)
        lengths = self.centre.new_tensor(self.grid.lengths)
        lengths = lengths.reshape(-1, *(1,) * (self.centre.dim() - 1))
        self.register_buffer("lengths", lengths, persistent=False)

    @property
    def is_used(self) -> bool:
        """Whether the network counts on any step."""
        return bool(self.network_mask.any())

    def kernel(self, reference: Kernel) -> Kernel:
        """Return the kernel of this drift, with the reference's noise times ``noise``."""
        diffusion = reference.diffusion
        if not reference.noise_varies:
            diffusion = StepDiffusion(self.grid, reference.diffusions(self.grid) * self.noise)
        return replace(reference, drift=self, diffusion=diffusion, solver=Euler(), breaks=())

    def forward(self, x: Tensor, t: Any) -> Tensor:
        """Return the velocity of states ``[n, *event]`` that leave the time ``t``."""
        step = int(self.grid.step_from(float(t), self.is_forward))
        return self.velocity(x, torch.full((1,), step, device=x.device))

    def velocity(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return the velocity of each state on its own step, or of all on one, in cached blocks."""
        size = min(_BLOCK_ROWS, max(1, _BLOCK_ENTRIES // x[0].numel()))
        pieces = []
        for start in range(0, len(x), size):
            k = steps if len(steps) == 1 else steps[start : start + size]
            block, clock = x[start : start + size], self.clock[k]
            z = self.standardise(block, k)
            if not isinstance(self.network, MLP):  # which broadcasts a single time
                clock = clock.expand(len(z)).contiguous()
            output = self.head(self.network(z.to(clock), clock)).to(z)
            low, high = self.low.index_select(0, k), self.high.index_select(0, k)
            output = output.masked_fill(((z < low) & (output < 0)) | ((z > high) & (output > 0)), 0)
            velocity = self.affine(z, k) + (self.gain[k] * self.network_mask[k]) * output
            inside = block - self.scale.index_select(0, k) * (z - z.clamp(low, high))
            limits = (
                (edge[k] - inside) / self.lengths[k]
                for edge in (self.min_arrival, self.max_arrival)
            )
            pieces.append(velocity.clamp(*limits))
        return torch.cat(pieces)

    def standardise(self, x: Tensor, steps: Tensor) -> Tensor:
        return (x - self.centre.index_select(0, steps)) / self.scale.index_select(0, steps)

    def affine(self, z: Tensor, steps: Tensor) -> Tensor:
        return self.intercept.index_select(0, steps) + self.slope.index_select(0, steps) * z

    def head(self, output: Tensor) -> Tensor:
        """Pick this direction's part of the network's output."""
        two_headed = isinstance(self.network, TwoHeadedNetwork)
        return output[:, 0 if self.is_forward else 1] if two_headed else output

    def residual(self, x: Tensor, steps: Tensor, velocity: Tensor) -> Tensor:
        """Return what the network has to output for the drift to be ``velocity``."""
        left = velocity - self.affine(self.standardise(x, steps), steps)
        return (left / self.gain.index_select(0, steps)).to(self.clock)

    def calibrate(self, step: int, x: Tensor, velocity: Tensor, floor: Tensor) -> None:
        """Fit one step's tables to pairs ``(x, velocity)``.

        ``floor`` is the step's noise, below which no scale falls. Pixels share their scales.
        """
        shared = _shared(x)
        self.centre[step] = x.mean(0)
        spread = (x - self.centre[step]).square().mean(shared)
        self.scale[step] = (spread + floor.square()).sqrt()
        self.intercept[step], self.slope[step], left = self._line(step, x, velocity, floor)
        misfit = left.square().mean(shared).sqrt()
        self.gain[step] = misfit + 0.01 * floor / float(self.grid.lengths[step])

    def calibrate_residual(self, paths: Tensor, deviations: Tensor, signal: float) -> None:
        """Prepare to learn what another process leaves, and stay unused until then.

        Args:
            paths: That process's, ``[K + 1, n, *event]``. They standardise the network's inputs.
            deviations: Of each step's noise, ``[K, *event]``.
            signal: The size of the network's outputs, as a share of that noise's velocity.
        """
        x = paths[:-1] if self.is_forward else paths[1:]
        self.centre.copy_(x.mean(1))
        self.scale.copy_((x.var(1) + deviations.square()).sqrt())
        self.low.copy_((x.amin(1) - self.centre) / self.scale - 1)
        self.high.copy_((x.amax(1) - self.centre) / self.scale + 1)
        self.gain.copy_(signal * deviations / self.lengths)
        self.network_mask.zero_()

    def recalibrate(self, step: int, x: Tensor, velocity: Tensor, floor: Tensor) -> None:
        """Add the affine part of what a trained drift misses. Its network keeps its meaning."""
        missed = velocity - self.velocity(x, torch.full((1,), step, device=x.device))
        intercept, slope, _ = self._line(step, x, missed, floor)
        self.intercept[step] += intercept
        self.slope[step] += slope

    def _line(self, step: int, x: Tensor, v: Tensor, floor: Tensor) -> tuple[Tensor, ...]:
        """Return the least-squares intercept and slope of ``v``, and what they leave."""
        z, shared = (x - self.centre[step]) / self.scale[step], _shared(x)
        dz, dv = z - z.mean(0), v - v.mean(0)
        ridge = (_RIDGE * floor / self.scale[step]).square()
        slope = (dz * dv).mean(shared) / (dz.square().mean(shared) + ridge)
        return v.mean(0) - slope * z.mean(0), slope, dv - slope * dz

    def set_clipping_bounds(self, step: int, departures: Tensor, arrivals: Tensor) -> None:
        """Bound one calibrated step. Each argument is a box's two corners, ``[2, *event]``."""
        self.low[step], self.high[step] = (departures - self.centre[step]) / self.scale[step]
        self.min_arrival[step], self.max_arrival[step] = arrivals

    def conjugate(self, step: int, before: Affine, after: Affine) -> None:
        """Make a step lead from ``before(x)`` to ``after(y)``, where it led from ``x`` to ``y``."""
        centre, scale, length = self.centre[step], self.scale[step], self.lengths[step]
        self.intercept[step] = after(centre + length * self.intercept[step]) - before(centre)
        self.intercept[step] /= length
        widening = (after.factor - before.factor) * scale / length
        self.slope[step] = after.factor * self.slope[step] + widening
        self.gain[step] *= after.factor
        self.min_arrival[step] = after(self.min_arrival[step]).maximum(
            self.min_arrival[step]
        )  # never any wider
        self.max_arrival[step] = after(self.max_arrival[step]).minimum(self.max_arrival[step])
        self.centre[step], self.scale[step] = before(centre), before.factor * scale

    def on_grid(self, grid: TimeGrid) -> "Drift":
        """Return a copy for another grid over the same span, with no bounds, to train further."""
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
    """The two drifts of a bridge."""

    forward: Drift
    backward: Drift

    def towards(self, forward: bool) -> Drift:
        return self.forward if forward else self.backward

    def tensors(self) -> dict[str, Tensor]:
        """Return a copy of all their weights and tables."""
        tensors = {}
        for direction, drift in zip(self._fields, self, strict=True):
            own = {_NAMES_IN_FILES.get(name, name): x for name, x in drift.state_dict().items()}
            tensors |= prefixed(direction, own)
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Invert :meth:`tensors`."""
        names = {stored: name for name, stored in _NAMES_IN_FILES.items()}
        for direction, drift in zip(self._fields, self, strict=True):
            own = section(direction, tensors)
            drift.load_state_dict({names.get(key, key): value for key, value in own.items()})


def _shared(x: Tensor) -> tuple[int, ...]:
    """Return the dimensions of a batch over which a scale or a slope is pooled."""
    return tuple(range(x.dim())) if x.dim() > 2 else (0,)
