"""The ready dynamics, as Pyro programs whose priors are on the scale of the data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.diffusion import StateDiffusion
from pyro_isb.equation.dynamics import FAMILIES, Dynamics
from pyro_isb.equation.kernel import DriftFunction

_DOUBT = 1.5  # of the log diffusion, about the usual default
_SAMPLED_UP_TO = 8  # dimensions; above, a linear drift is a point estimate
_OWN_NOISE_UP_TO = 64  # dimensions; above, they share one factor on the default diffusion
_WIDTH, _NOISE_WIDTH = 64, 32
_MOST_LOG_FACTOR = 3.0  # by which noise that depends on the state differs from its usual size
_SHARPNESS = 2.0  # of the first layer: less is slow to learn a bend, and more extrapolates worse


class Family(nn.Module):
    """``"brownian"``, ``"linear"`` or ``"neural"``. No drift sees the time.

    One that did could explain any snapshots with any diffusion.

    Args:
        scales: ``kind``, the position in ``FAMILIES``; the pooled states' ``centre`` and
            ``extent``; the default diffusion ``noise``; ``pace``, a typical rate; and, if it is
            known, the population's mean ``velocity``. Learning a linear drift starts there, or it
            would bend the matrix to cover the distance. With ``varying``, a small network gives
            the factor by which the noise differs from place to place.
    """

    def __init__(self, scales: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.scales, self.name = dict(scales), FAMILIES[int(scales["kind"])]
        size = scales["centre"].numel()
        parts: list[nn.Module] = []
        with torch.device("cpu"):
            if self.name == "neural" or (self.name == "linear" and size > _SAMPLED_UP_TO):
                parts.append(nn.Sequential(nn.Linear(size, size)))
            if self.name == "neural":
                hidden = nn.Linear(size, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
                for parameter in hidden[0].parameters():
                    parameter.detach().mul_(_SHARPNESS)
                parts.append(nn.Sequential(*hidden, nn.Linear(_WIDTH, size)))
            factors = [_noise_network(size)] if "varying" in scales else []
        self.parts = nn.ModuleList(parts).to(scales["centre"])
        self.factors = nn.ModuleList(factors).to(scales["centre"])
        for part in [*parts, *factors]:
            for parameter in list(part.parameters())[-2:]:
                nn.init.zeros_(parameter)

    @property
    def size(self) -> str:
        """The name of the family that is about as hard to learn."""
        return "linear" if self.factors and self.name == "brownian" else self.name

    def forward(self) -> Dynamics:
        noise = self.scales["noise"]
        shared = noise.numel() > _OWN_NOISE_UP_TO
        centre = noise.log().mean() if shared else noise.log()
        diffusion: Any = pyro.sample(
            "diffusion", dist.LogNormal(centre, _DOUBT).to_event(centre.dim())
        )
        diffusion = diffusion * noise / centre.exp() if shared else diffusion
        if self.factors:
            diffusion = StateDiffusion(partial(self._varying, diffusion), noise.dim())
        if self.name == "brownian":
            return Dynamics(None, diffusion)
        return Dynamics(self._network if self.parts else self._linear(), diffusion)

    def _linear(self) -> DriftFunction:
        centre, extent = self.scales["centre"].flatten(), self.scales["extent"].flatten()
        speed = 2 * self.scales["pace"] * extent
        matrix = pyro.sample("matrix", dist.Normal(0, 2 * speed[:, None] / extent).to_event(2))
        mean = self.scales.get("velocity", 0 * speed).flatten()
        velocity = pyro.sample("central_velocity", dist.Normal(mean, speed).to_event(1))
        pyro.deterministic("offset", velocity - matrix @ centre)
        return lambda x, t: torch.addmm(velocity, flatten(x) - centre, matrix.T).view_as(x)

    def _varying(self, diffusion: Tensor, x: Tensor, t: Tensor) -> Tensor:
        z = flatten((x - self.scales["centre"]) / self.scales["extent"])
        log_factor = _MOST_LOG_FACTOR * (self.factors[0](z) / _MOST_LOG_FACTOR).tanh()
        return diffusion * log_factor.exp().view(-1, *(1,) * (x.dim() - 1))

    def _network(self, x: Tensor, t: Tensor) -> Tensor:
        extent = self.scales["extent"]
        z = flatten((x - self.scales["centre"]) / extent)
        outputs = [part(z) for part in self.parts]
        return sum(outputs[1:], outputs[0]).view_as(x) * (extent * self.scales["pace"])


def _noise_network(size: int) -> nn.Sequential:
    """Return a network that levels off away from the data, so that the noise stays finite."""
    first = nn.Linear(size, _NOISE_WIDTH)
    for parameter in first.parameters():
        parameter.detach().mul_(2 * _SHARPNESS)
    return nn.Sequential(first, nn.Tanh(), nn.Linear(_NOISE_WIDTH, 1))
