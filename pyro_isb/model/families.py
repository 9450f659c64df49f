"""The built-in SDE families, as Pyro programs whose priors are scaled to the data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_isb._support.arrays import flatten
from pyro_isb._support.dimensions import FEW_DIMENSIONS, MODERATE_DIMENSIONS
from pyro_isb.equation.diffusion import StateDiffusion
from pyro_isb.equation.dynamics import FAMILIES, Dynamics
from pyro_isb.equation.kernel import DriftFunction

_LOG_DIFFUSION_SD = 1.5  # prior standard deviation of log g, around the default diffusion
_WIDTH, _NOISE_WIDTH = 64, 32  # hidden units of the drift network and of the diffusion network
_MAX_LOG_FACTOR = 3.0  # bound on the log of the state-dependent factor on the diffusion
# Scales the first layer's initial weights. Less learns curvature slowly; more extrapolates badly.
_INPUT_GAIN = 2.0


class Family(nn.Module):
    """A built-in dynamics program, whose drift is zero, linear or a neural network.

    Calling it samples its constants and returns :class:`Dynamics`. The diffusion has the prior
    ``LogNormal(log noise, 1.5)``. No drift depends on time, since such a drift could explain any
    snapshots with any diffusion.

    Args:
        scales: Tensors that select the family and scale its priors. ``kind`` is the index in
            ``FAMILIES`` of ``"brownian"``, ``"linear"`` or ``"neural"``. ``centre`` and ``extent``
            standardise the states. ``noise`` is the default diffusion, and ``pace`` a typical rate
            per unit of time. The optional ``velocity``, the population's mean velocity, centres the
            prior of a linear drift's intercept. If the key ``varying`` is present, a small network
            multiplies the diffusion by a state-dependent factor.
    """

    def __init__(self, scales: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.scales = dict(scales)
        self.name = FAMILIES[int(scales["kind"])]
        size = scales["centre"].numel()
        parts: list[nn.Module] = []
        with torch.device("cpu"):
            if self.name == "neural" or (self.name == "linear" and size > FEW_DIMENSIONS):
                parts.append(nn.Sequential(nn.Linear(size, size)))
            if self.name == "neural":
                hidden = nn.Linear(size, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
                for parameter in hidden[0].parameters():
                    parameter.detach().mul_(_INPUT_GAIN)
                parts.append(nn.Sequential(*hidden, nn.Linear(_WIDTH, size)))
            factors = [_noise_network(size)] if "varying" in scales else []
        self.parts = nn.ModuleList(parts).to(scales["centre"])
        self.factors = nn.ModuleList(factors).to(scales["centre"])
        for part in [*parts, *factors]:
            for parameter in list(part.parameters())[-2:]:
                nn.init.zeros_(parameter)

    @property
    def size(self) -> str:
        """The key (``"brownian"``, ``"linear"`` or ``"neural"``) for the number of training steps.

        It is the family's name, except that Brownian motion with a state-dependent diffusion counts
        as ``"linear"``.
        """
        return "linear" if self.factors and self.name == "brownian" else self.name

    def forward(self) -> Dynamics:
        """Sample the diffusion and any coefficients of a linear drift, and return the SDE."""
        noise = self.scales["noise"]
        shared = noise.numel() > MODERATE_DIMENSIONS
        centre = noise.log().mean() if shared else noise.log()
        diffusion: Any = pyro.sample(
            "diffusion", dist.LogNormal(centre, _LOG_DIFFUSION_SD).to_event(centre.dim())
        )
        diffusion = diffusion * noise / centre.exp() if shared else diffusion
        if self.factors:
            diffusion = StateDiffusion(partial(self._state_diffusion, diffusion), noise.dim())
        if self.name == "brownian":
            return Dynamics(None, diffusion)
        return Dynamics(
            self._network_drift if self.parts else self._sample_linear_drift(), diffusion
        )

    def _sample_linear_drift(self) -> DriftFunction:
        """Sample A and v from their priors, and return the drift ``f(x) = v + A (x - centre)``.

        ``centre``, ``extent`` and ``velocity`` are the data's mean, width and mean velocity, and
        ``pace`` is a typical inverse time scale. With ``s = 2 pace extent``, the priors are
        ``A_ij ~ N(0, (2 s_i / extent_j)²)`` and ``v_i ~ N(velocity_i, s_i²)``. Centring v on
        ``velocity`` keeps A from being distorted to account for a translation.
        """
        centre = self.scales["centre"].flatten()
        extent = self.scales["extent"].flatten()
        speed = 2 * self.scales["pace"] * extent
        matrix = pyro.sample("matrix", dist.Normal(0, 2 * speed[:, None] / extent).to_event(2))
        mean = self.scales.get("velocity", 0 * speed).flatten()
        velocity = pyro.sample("central_velocity", dist.Normal(mean, speed).to_event(1))
        pyro.deterministic("offset", velocity - matrix @ centre)
        return lambda x, t: torch.addmm(velocity, flatten(x) - centre, matrix.T).view_as(x)

    def _state_diffusion(self, diffusion: Tensor, x: Tensor, t: Tensor) -> Tensor:
        """Return the state-dependent coefficient ``g(x) = diffusion exp(3 tanh(net(z) / 3))``.

        ``z`` is ``x`` ``[n, *event]`` standardised by the data's mean and width, and ``net`` is a
        learned scalar network. The tanh keeps the factor on ``diffusion`` within ``exp(±3)``.
        """
        z = flatten((x - self.scales["centre"]) / self.scales["extent"])
        log_factor = _MAX_LOG_FACTOR * (self.factors[0](z) / _MAX_LOG_FACTOR).tanh()
        return diffusion * log_factor.exp().view(-1, *(1,) * (x.dim() - 1))

    def _network_drift(self, x: Tensor, t: Tensor) -> Tensor:
        """Return the drift ``f(x) = extent pace (W z + b + MLP(z))``, at ``x`` ``[n, *event]``.

        ``z = (x - centre) / extent`` is the state standardised by the data's mean and width, and
        ``pace`` is a typical inverse time scale. Only the neural family has the MLP.
        """
        extent = self.scales["extent"]
        z = flatten((x - self.scales["centre"]) / extent)
        outputs = [part(z) for part in self.parts]
        return sum(outputs[1:], outputs[0]).view_as(x) * (extent * self.scales["pace"])


def _noise_network(size: int) -> nn.Sequential:
    """Return a network from ``size`` state coordinates to the log of a factor on the diffusion.

    Its one tanh layer saturates away from the data, so that the diffusion stays finite.
    """
    first = nn.Linear(size, _NOISE_WIDTH)
    for parameter in first.parameters():
        parameter.detach().mul_(2 * _INPUT_GAIN)
    return nn.Sequential(first, nn.Tanh(), nn.Linear(_NOISE_WIDTH, 1))
