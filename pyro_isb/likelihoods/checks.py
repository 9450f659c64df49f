"""Checking a likelihood program on a few states, before any long work.

The program first runs on one state and one observation, where no batch dimension can be taken for
a dimension of the data. Batched runs must then agree with that.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from pyro_isb._support.arrays import broadcasts_to, first_true, flatten
from pyro_isb._support.random import seeded
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.constants import Constants, PriorError
from pyro_isb.likelihoods.handlers import Site, hide_samples, program_scope
from pyro_isb.likelihoods.latents import pick, values_of
from pyro_isb.likelihoods.program import PROGRAM_FAULTS, Likelihood, Program, density_sites
from pyro_isb.likelihoods.rows import Rows

_BATCH_MEND = (
    "Keep leading dimensions: index with x[..., 0], reduce with .sum(-1), and give a scalar "
    "latent or covariate .unsqueeze(-1) before it meets a vector."
)


def check_likelihood(
    likelihood: Likelihood,
    states: Tensor,
    rows: Rows,
    latent_draws: int,
    values: Mapping[str, Tensor],
    prefix: str,
) -> Program:
    """Return the program ready for batches, or raise :class:`LikelihoodError` with the mend.

    Its constants get ``values``, or else the centres of their priors.
    """
    constants = Constants(values, prefix)
    with seeded(0), torch.no_grad(), program_scope(0):
        sites = _run_single(constants(likelihood), states[0], rows[0])
        if not any(site["is_observed"] for site in sites.values()):
            raise LikelihoodError(
                f"The likelihood has no observed site (its sites: {list(sites) or 'none'}), so "
                "the data cannot act. Pass `obs=y` to pyro.sample, or use pyro.factor."
            )
        described = {name: _describe(name, site) for name, site in sites.items()}
        program = Program(likelihood, described, latent_draws, frozenset(rows.covariates))
        program = replace(program, constants=constants.used, prefix=prefix)
        _check_batches(program, states, rows)
        program = replace(program, jointly=_acts_jointly(program, states, rows))
        _check_support(program, states, rows)
    return program


class _SubsamplingError(Exception):
    """Carries the name of a plate that subsamples."""


class _NoSubsampling(Messenger):
    def _pyro_sample(self, message: Any) -> None:
        fn = message["fn"]
        if site_is_subsample(message) and (fn.subsample_size or fn.size) < fn.size:
            raise _SubsamplingError(message["name"])


def _run_single(likelihood: Likelihood, state: Tensor, row: Rows) -> dict[str, Any]:
    try:
        with hide_samples(), poutine.trace() as tracer, _NoSubsampling(), program_scope(0):
            likelihood(state, row.values, **row.covariates)
    except PriorError:
        raise
    except _SubsamplingError as error:
        raise LikelihoodError(
            f"The plate {error.args[0]!r} has a `subsample_size`, which would give each particle "
            "a noisy and biased weight. Drop `subsample_size`."
        ) from None
    except PROGRAM_FAULTS as error:
        shapes = ", ".join(str(list(value.shape)) for value in row.tensors)
        raise LikelihoodError(
            f"The likelihood failed on one state of shape {list(state.shape)} and one observation "
            f"of shape {shapes}: {error}. It is called as likelihood(x, y, **covariates)."
        ) from error
    return density_sites(tracer.trace)


def _describe(name: str, site: Any) -> Site:
    fn, value = site["fn"], site["value"]
    if not isinstance(value, Tensor):
        raise LikelihoodError(
            f"Site {name!r} observes a {type(value).__name__}; pass a tensor, such as y['count']."
        )
    drawn = fn.batch_shape + fn.event_shape
    if not broadcasts_to(drawn, value.shape):
        raise LikelihoodError(
            f"Site {name!r} draws values of shape {list(drawn)}, but one observation has shape "
            f"{list(value.shape)}. Select or map the state's coordinates so that the two agree, "
            "or reshape `values`."
        )
    shape = value.shape[: value.dim() - len(fn.event_shape)]
    frames = site["cond_indep_stack"]
    plated = {frame.dim for frame in frames}
    loose = [dim for dim in range(-len(shape), 0) if shape[dim] > 1 and dim not in plated]
    if loose:
        mend = "Sum it" if isinstance(fn, dist.Unit) else f"Add .to_event({-loose[0]})"
        raise LikelihoodError(
            f"Site {name!r} has batch shape {list(shape)} and event shape {list(fn.event_shape)} "
            f"for one state and one observation, where one log-probability is needed. {mend}, or "
            "declare those dimensions with pyro.plate."
        )
    finite = not site["is_observed"] and fn.has_enumerate_support
    discrete = site["is_observed"] and getattr(fn.support, "is_discrete", False)
    plates = frozenset(frame.name for frame in frames if frame.vectorized)
    return Site(shape, plates, site["is_observed"], discrete, finite)


def _acts_jointly(program: Program, states: Tensor, rows: Rows) -> bool:
    """Whether the finite latents in plates cannot be summed out entry by entry."""
    sites = program.sites
    plated = [name for name, site in sites.items() if site.finite and site.shape.numel() > 1]
    for site in sites.values():
        above = [sites[name].plates for name in plated if sites[name].plates <= site.plates]
        if any(not (a <= b or b <= a) for a, b in itertools.combinations(above, 2)):
            return True
    rows = rows[None, :: max(1, len(rows) // 16)]
    run = partial(_log_probs, program, states[:3, None], rows)
    for level, name in itertools.product(range(3), plated):
        before, shape = run(level), sites[name].shape
        for entry in range(0, shape.numel(), max(1, shape.numel() // 8)):
            changed = (torch.arange(shape.numel(), device="cpu") == entry).reshape(shape)
            for other, after in run(level, name, changed).items():
                moved = ~torch.isclose(after, before[other], rtol=0, atol=0, equal_nan=True).cpu()
                inside = sites[other].plates >= sites[name].plates
                if (moved & ~changed if inside else moved).any():
                    return True
    return False


def _log_probs(
    program: Program, x: Tensor, rows: Rows, level: int, name: str = "", changed: Any = 0
) -> dict[str, Tensor]:
    """Run with each finite latent at its value ``level``, but for the ``changed`` entries."""

    def choose(message: Any) -> None:
        site, fn = program.sites[message["name"]], message["fn"]
        if site.finite:
            positions = torch.full((1, 1, *site.shape), level, device="cpu")
            positions = positions + (changed if message["name"] == name else 0)
            message["value"] = pick(fn, positions % len(values_of(fn)))[0]

    with seeded(0):
        sites = program.trace(x, rows, choose)
    return {key: site["fn"].log_prob(site["value"]) for key, site in sites.items()}


def _check_batches(program: Program, states: Tensor, rows: Rows) -> None:
    """Compare a batch with single runs. Its sizes are primes that no dimension of the data has."""
    shapes = [states.shape[1:], *(value.shape[1:] for value in rows.tensors)]
    taken = {size for shape in shapes for size in shape}
    num_rows, num_states = [size for size in (2, 3, 5, 7, 11, 13, 17, 19) if size not in taken][:2]
    x = states[[index % len(states) for index in range(num_states)]]
    rows = rows[[index % len(rows) for index in range(num_rows)]]
    try:
        program.traced_log_prob(x[:, None], rows[None])
        batched = program.trace(x[:, None], rows[None])
    except LikelihoodError:
        raise
    except PROGRAM_FAULTS as error:
        raise LikelihoodError(
            f"The likelihood (sites {list(program.sites)}) works on one state but not on states "
            f"of shape {list(x[:, None].shape)}: {error} {_BATCH_MEND}"
        ) from error
    latents = {name: s["value"][-1, -1] for name, s in batched.items() if not s["is_observed"]}
    likelihood = Constants(program.constants, program.prefix)(program.likelihood)
    single = _run_single(poutine.condition(likelihood, latents), x[-1], rows[-1])
    for name, site in single.items():
        expected = site["fn"].log_prob(site["value"].nan_to_num())
        if site["value"].isnan().any() or not expected.isfinite().all():
            continue
        found = batched[name]["fn"].log_prob(batched[name]["value"])
        found = found.expand(num_states, num_rows, *expected.shape)[-1, -1]
        if not torch.allclose(found, expected, rtol=1e-3, atol=1e-3):
            raise LikelihoodError(
                f"Site {name!r} gives another density for a state of shape {list(x.shape[1:])} "
                f"than for the same state in a batch of shape {list(x[:, None].shape)}. "
                + _BATCH_MEND
            )


def _check_support(program: Program, states: Tensor, rows: Rows) -> None:
    block = max(1, 2**20 // rows.width)
    for start in range(0, len(rows), block):
        sites = program.trace(states[:1, None], rows[None, start : start + block])
        if any(site.finite for site in program.sites.values()):  # they may be too many here
            program.traced_log_prob(states[:1, None], rows[None, start : start + block])
        for name, site in sites.items():
            value = site["value"]
            if not site["is_observed"] or value.numel() == 0 or value.dim() < 2:
                continue
            fn = site["fn"]
            if _depends_on_parameters(fn.support):
                continue
            inside = fn.support.check(value)
            if site["mask"] is not None:
                inside = inside | ~torch.as_tensor(site["mask"], device=value.device)
            inside = flatten(inside, 2).all(-1).all(0)
            if not inside.all():
                row = first_true(~inside)
                raise LikelihoodError(
                    f"Site {name!r} observes {_preview(value[0, row])} in row {start + row} "
                    f"(shape {list(value.shape[2:])}), outside its support, {fn.support}. Correct "
                    "the value, mark it as missing with NaN, or choose another distribution."
                )


def _depends_on_parameters(support: Any) -> bool:
    support = getattr(support, "base_constraint", support)
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    moving = any(isinstance(bound, Tensor) for bound in bounds) and not support.is_discrete
    return bool(constraints.is_dependent(support) or moving)


def _preview(value: Tensor) -> str:
    entries = [f"{entry:g}" for entry in value.flatten()[:6].tolist()]
    return "[" + ", ".join(entries) + (", ...]" if value.numel() > 6 else "]")
