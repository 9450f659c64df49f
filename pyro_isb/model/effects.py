"""Individual effects: the sites of the dynamics that are drawn once for each individual.

Each is a function of standard normal noise, which an individual keeps for life: the non-centred
parameterisation. So a program is run for a whole batch of individuals at once, and the same noise
serves under every draw of the constants.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_isb._support.density import innermost
from pyro_isb._support.quantiles import from_normal
from pyro_isb.equation.diffusion import StateDiffusion, evaluate
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.likelihoods.constants import PriorError, is_constant
from pyro_isb.likelihoods.handlers import is_bookkeeping

PROBED = 37  # individuals in the run that finds the sites; no site of its own is likely that long

Sites = dict[str, torch.Size]
"""The shape of each effect for one individual, in the program's order."""


class _EachIndividual(Messenger):
    def _pyro_sample(self, message: Any) -> None:
        if not (is_constant(message) or is_bookkeeping(message)):
            message["infer"] = {**message["infer"], "individual": True}


def each_individual() -> Messenger:
    """Return a context, for the dynamics, whose sites are drawn once for each individual.

    Such a site has a value for each of the states ``[n, *event]`` that the drift gets, so its
    shape is ``[n, ...]``. With tracks, ``Bridge.effects`` has its posterior for each individual.

    Example:
        >>> def decay():
        ...     typical = pyro.sample("typical", dist.Normal(0.0, 1.0))
        ...     with isb.each_individual():
        ...         rate = pyro.sample("rate", dist.LogNormal(typical, 0.3))
        ...     return isb.Dynamics(lambda x, t: -rate.unsqueeze(-1) * x, diffusion=0.1)
        >>> model = isb.BridgeModel(torch.randn(50, 1), torch.randn(50, 1), dynamics=decay)
    """
    return _EachIndividual()


class Effects(Messenger):
    """Sets the effects from ``noise`` ``[n, size]``, and hides them from all outer handlers.

    With no noise it finds the sites, adds them to ``sites``, and gives each its median.
    ``values`` collects the effects, and the deterministic sites that are named in ``derived``.
    """

    def __init__(self, sites: Sites, noise: Tensor | None, derived: Container[str] = ()) -> None:
        super().__init__()
        self.sites, self.noise, self.derived, self.used = sites, noise, derived, 0
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        name, prior = message["name"], message["fn"]
        if name in self.derived:
            self.values[name] = message["value"]
        if is_bookkeeping(message) or not message["infer"].get("individual"):
            return
        if self.noise is None:
            self.sites.setdefault(name, self._shape_of(message))
            z = torch.zeros(PROBED, *self.sites[name], device="cpu")
        else:
            size = self.sites[name].numel()
            z = self.noise[:, self.used : self.used + size].reshape(-1, *self.sites[name])
            self.used += size
        try:
            message["value"] = self.values[name] = from_normal(prior, z)
        except NotImplementedError:
            raise PriorError(
                f"The effect {name!r} cannot be drawn from a {type(innermost(prior)).__name__}, "
                "which is discrete, or of vectors, or has no known mean. Give it a common "
                "continuous distribution of single numbers, a mixture, or a MultivariateNormal."
            ) from None
        message["stop"] = True

    def _shape_of(self, message: Any) -> torch.Size:
        if message["is_observed"]:
            raise PriorError(
                f"The site {message['name']!r} is observed inside each_individual(). Pass what is "
                "known of an individual as Observations, with `individuals`."
            )
        shape = message["fn"].batch_shape + message["fn"].event_shape
        return shape[1:] if shape[:1] == (PROBED,) else shape  # given an earlier effect


def individually(run: Callable[[Tensor], Dynamics], noise: Tensor, like: Tensor) -> Dynamics:
    """Return the dynamics of individuals with this ``noise`` ``[*batch, size]``.

    Its functions take those individuals' states in order, as many times over as there are
    particles. ``run`` gives the program's dynamics for rows of that noise, and ``like`` is a state.
    """
    flat, runs = noise.reshape(-1, noise.shape[-1]), {}

    def of(count: int) -> Dynamics:
        if (key := (count, torch.is_grad_enabled())) not in runs:
            runs[key] = run(flat.repeat(-(-count // len(flat)), 1)[:count])
        return runs[key]

    def part(name: str) -> Any:
        if getattr(own, name) is None:
            return None
        return lambda x, t: getattr(of(len(x)), name)(x, t)

    own = of(len(flat))
    g, start = own.diffusion, own.initial
    if isinstance(g, StateDiffusion) or (isinstance(g, Tensor) and g.dim() > like.dim()):
        g = StateDiffusion(lambda x, t: evaluate(of(len(x)).diffusion, t, x), like.dim())
    if isinstance(start, Tensor) and start.dim() > like.dim():
        start = start.reshape(*noise.shape[:-1], *like.shape)
    return replace(own, drift=part("drift"), growth=part("growth"), diffusion=g, initial=start)


def require_usable(dynamics: Dynamics, constants: Mapping[str, Tensor]) -> None:
    """Refuse the parts of a run for :data:`PROBED` individuals that cannot differ between them."""
    start, factor = dynamics.initial, dynamics.correlation
    shared = {
        "`breaks`": len(dynamics.breaks) < PROBED or len(set(dynamics.breaks)) > 1,
        "`correlation`": factor is None or factor.dim() <= 2,
        "distribution as `initial`": isinstance(start, Tensor | None) or not start.batch_shape,
    }
    shared |= {f"prior of {k!r}": v.shape[:1] != (PROBED,) for k, v in constants.items()}
    for name in (name for name, holds in shared.items() if not holds):
        raise ValueError(
            f"In `dynamics`, the {name} depends on a site in each_individual(), which only the "
            "drift, the diffusion and a state as `initial` may. Draw what differs between "
            "individuals in each_individual() too, and pass the draw."
        )
