"""The fingerprint of a fit, which keeps a checkpoint from being resumed by a different fit.

Data are identified by a checksum, and the user's functions by their values on a few fixed states.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support import files
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import evaluate, time_tensor
from pyro_isb.equation.space import Scale
from pyro_isb.equation.support import shared_if_alike
from pyro_isb.learning.decoder import decoder_of
from pyro_isb.learning.likelihoods import likelihood_parameters
from pyro_isb.model import marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.parameters import Parameters
from pyro_isb.model.prior import Prior
from pyro_isb.training.settings import Settings

# These may change, so that a fit can be extended.
_IGNORED = ("iterations", "patience", "max_seconds", "observation_noise", "spread")
_VALUES = "values of "  # begins the keys that are compared up to rounding
_STATES = 6  # test states from each end
_ROWS = 3  # test rows from each snapshot
_SNAPSHOTS = 5  # about this many test snapshots from each set of observations
_KEPT = 512  # about this many values are kept for each function


def identify(model: BridgeModel, settings: Settings, run: dict[str, int]) -> dict[str, Any]:
    """Return the fingerprint of a fit: settings, checksums of data, and test values of functions.

    ``run`` holds further entries that must match, such as the seed and the number of ranks.
    Settings that may change on resuming, such as ``iterations`` and ``max_seconds``, are left out.
    """
    ends = [end for end in model.ends if end is not None]
    data = [end if isinstance(end, Tensor) else marginals.typical_points(end) for end in ends]
    states = torch.cat([cloud[:_STATES] for cloud in data])
    states = torch.cat([states, (states + states.flip(0)) / 2])
    data += [model.times, model.step_diffusions()]
    for snapshot in model.all_snapshots:
        data += [*snapshot.rows.tensors, *snapshot.rows.covariates.values()]
    data += model.covariates.columns.values()
    programs = [(s.program.likelihood, s.pooling) for s in model.all_snapshots]
    described = {
        k: v
        for k, v in (settings.describe(model, model.problem()) | run).items()
        if k not in _IGNORED
    }
    with seeded(0):
        values = _values(model, settings, states)
    return described | {
        "data": _digest(data),
        "likelihood": [f"{getattr(p, '__name__', type(p).__name__)} {r}" for p, r in programs],
        "reference_drift": model.reference_drift is not None,
        "times": [item.index for item in model.all_snapshots],
        "individuals": _digest(part for t in model.tracks for part in (t.owners, t.row_numbers)),
        "support": _support(model),
        "growth": model.growth is not None,
        "sizes": model.growth and sorted((model.growth.sizes or {}).items()),
        **{_VALUES + name: _thinned_values(parts) for name, parts in values.items()},
    }


def _support(model: BridgeModel) -> list[dict[str, Any]]:
    """Return a description of each coordinate's support, for the fingerprint.

    Absorbing bounds are left out, since they are derived from the dynamics and are not declared.
    """
    is_declared = model.declaration.support is not None
    scales = [
        replace(scale, absorbs_lower=False, absorbs_upper=False)
        if is_declared or not scale.absorbs_lower
        else Scale()
        for scale in model.space.scales
    ]
    return shared_if_alike(scales).describe() if model.space.absorbs else model.space.describe()


def differences(saved: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    """Return a phrase, for a message, for each entry of ``saved`` that differs in ``identity``.

    Both are fingerprints of fits. Entries that ``identity`` lacks are skipped, and a function's
    values count as equal if they agree up to rounding.
    """
    identity = json.loads(json.dumps(identity))

    def same(key: str) -> bool:
        """Whether both fingerprints agree on ``key``. Functions' values may differ by rounding."""
        old, new = saved[key], identity.get(key, saved[key])
        if not key.startswith(_VALUES) or len(old) != len(new):
            return old == new
        size = np.nan_to_num(np.abs(old), posinf=0).max(initial=0)  # processors round differently
        return np.allclose(old, new, rtol=1e-4, atol=1e-6 * size, equal_nan=True)

    return [f"the {key}" if key.startswith(_VALUES) else key for key in saved if not same(key)]


def _values(model: BridgeModel, settings: Settings, x: Tensor) -> dict[str, list[Any]]:
    """Return the values of the user's functions at the test states ``x``, by kind of function.

    These are the likelihoods, drift, diffusion, dynamics, growth and noise schedule. The
    likelihoods are probed on a few rows, with any learnable parameters set to fixed test values.
    """
    problem, growth = model.problem(), model.growth
    times = [model.time_span[0] + share * model.grid.duration for share in (0.03, 0.37, 0.61, 0.94)]
    snapshots = model.all_snapshots
    snapshots = [
        snapshot
        for name in model.observation_names
        for own in [[item for item in snapshots if item.name == name]]
        for snapshot in own[:: max(1, len(own) // _SNAPSHOTS)]
        if snapshot.program.likelihood is not decoder_of(problem)
    ]
    # Parameters get fixed values here, since the fit that is resumed may have changed them.
    parameters = Parameters(likelihood_parameters(problem) if settings.learn_likelihood else [])
    with parameters.replaced_by(list(map(_pattern, parameters.tensors))):
        likelihood = [s.program.log_prob(x[:, None], s.rows[None, :_ROWS]) for s in snapshots]
    known, prior = (None, None) if growth is None else (growth.known, growth.prior)
    program = model.prior
    declared = program is not None and program.at(program.centres).dynamics.growth
    return {
        "likelihood": likelihood,
        "reference_drift": _at_times(model.reference_drift, x, times),
        "diffusion": _at_times(
            model.diffusion if problem.reference.noise_varies else None, x, times
        ),
        "dynamics": [] if program is None else _of_prior(program, x, times),
        "growth": [] if declared else _at_times(known, x, times),
        "growth's prior": [] if prior is None else [prior.initial, prior.observed],
        "schedule": [] if settings.schedule is None else [settings.schedule(1)],
    }


def _of_prior(prior: Prior, x: Tensor, times: Sequence[float]) -> list[Any]:
    """Return numbers that fingerprint a dynamics program and the priors of its constants.

    They are the priors' centres and widths, and the drift, growth, diffusion and start at fixed
    off-centre constants, evaluated at the states ``x`` and the ``times``.
    """
    reals = {k: v + prior.widths[k] * _pattern(v) for k, v in prior.centres.items()}
    dynamics = prior.at(reals, list(map(_pattern, prior.parameters.tensors))).dynamics
    values = [*_at_times(dynamics.drift, x, times), *_at_times(dynamics.growth, x, times)]
    if dynamics.diffusion is not None:
        values += [evaluate(dynamics.diffusion, time, x).clone() for time in times]
    if (start := dynamics.initial) is not None:
        values.append(start if isinstance(start, Tensor) else marginals.typical_points(start, 4))
    values += [] if dynamics.correlation is None else [dynamics.correlation]
    return [*prior.centres.values(), *prior.widths.values(), *values, *dynamics.breaks]


def _pattern(like: Tensor) -> Tensor:
    """Return fixed, unequal test values in [0.1, 0.5], with the shape and dtype of ``like``."""
    return 0.3 + 0.2 * torch.arange(like.numel()).sin().reshape(like.shape).to(like)


def _at_times(function: Any, x: Tensor, times: Sequence[float]) -> list[Tensor]:
    """Return ``function(x, t)`` at each of ``times``, or ``[]`` if ``function`` is ``None``."""
    if function is None:
        return []
    return [torch.as_tensor(function(x, time_tensor(time))).clone() for time in times]


def _thinned_values(parts: Sequence[Any]) -> list[float]:
    """Flatten ``parts`` into one list, and subsample it by an odd stride to about 512 numbers."""
    values = [v for part in parts for v in torch.as_tensor(part).detach().flatten().tolist()]
    return values[:: len(values) // _KEPT | 1]


def _digest(tensors: Iterable[Tensor]) -> str:
    """Return a checksum of the tensors, in order."""
    return files.digest({str(number): value for number, value in enumerate(tensors)})
