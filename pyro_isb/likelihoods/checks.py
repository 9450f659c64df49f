"""Checking a likelihood program on a few states, before any long work.

The program first runs on one state and one observation, where no batch dimension can be taken for
a dimension of the data. Batched runs must then agree with that.
"""

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import constraints

from pyro_isb._support.arrays import broadcasts_to, first_true, flatten
from pyro_isb._support.random import seeded
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.handlers import Site, hide_samples, program_scope
from pyro_isb.likelihoods.program import PROGRAM_FAULTS, Likelihood, Program, Rows, density_sites

_MOST_COMBINATIONS = 256
_BATCH_MEND = (
    "Keep leading dimensions: index with x[..., 0], reduce with .sum(-1), and give a scalar "
    "latent or covariate .unsqueeze(-1) before it meets a vector."
)


def check_likelihood(
    likelihood: Likelihood, states: Tensor, rows: Rows, latent_draws: int
) -> Program:
    """Return the program ready for batches, or raise :class:`LikelihoodError` with the mend."""
    with seeded(0), torch.no_grad(), program_scope(0):
        sites = _run_single(likelihood, states[0], rows[0])
        if not any(site["is_observed"] for site in sites.values()):
            raise LikelihoodError(
                f"The likelihood has no observed site (its sites: {list(sites) or 'none'}), so "
                "the data cannot act. Pass `obs=y` to pyro.sample, or use pyro.factor."
            )
        described = {name: _describe(name, site) for name, site in sites.items()}
        program = Program(likelihood, described, latent_draws)
        _check_combinations(program)
        _check_batches(program, states, rows)
        _check_support(program, states, rows)
    return program


def _run_single(likelihood: Likelihood, state: Tensor, row: Rows) -> dict[str, Any]:
    try:
        with hide_samples(), poutine.trace() as tracer, program_scope(0):
            likelihood(state, row.values, **row.covariates)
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
    support = None
    if not site["is_observed"] and fn.has_enumerate_support:
        support = fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
    discrete = site["is_observed"] and getattr(fn.support, "is_discrete", False)
    plates = frozenset(frame.name for frame in frames)
    return Site(shape, plates, site["is_observed"], discrete, support)


def _check_combinations(program: Program) -> None:
    sizes = {name: len(s.support) for name, s in program.sites.items() if s.support is not None}
    if math.prod(sizes.values()) > _MOST_COMBINATIONS:
        raise LikelihoodError(
            f"The discrete sites {list(sizes)} have {math.prod(sizes.values())} combinations, and "
            f"at most {_MOST_COMBINATIONS} are summed over. Use MixtureSameFamily instead."
        )


def _check_batches(program: Program, states: Tensor, rows: Rows) -> None:
    """Compare a batch with single runs. Its sizes are primes that no dimension of the data has."""
    shapes = [states.shape[1:], *(value.shape[1:] for value in rows.tensors)]
    taken = {size for shape in shapes for size in shape}
    num_rows, num_states = [size for size in (2, 3, 5, 7, 11, 13, 17, 19) if size not in taken][:2]
    x = states[[index % len(states) for index in range(num_states)]]
    rows = rows[[index % len(rows) for index in range(num_rows)]]
    try:
        program.log_prob(x[:, None], rows[None])
        batched = program.trace(x[:, None], rows[None], {})
    except PROGRAM_FAULTS as error:
        raise LikelihoodError(
            f"The likelihood (sites {list(program.sites)}) works on one state but not on states "
            f"of shape {list(x[:, None].shape)}: {error} {_BATCH_MEND}"
        ) from error
    latents = {name: s["value"][-1, -1] for name, s in batched.items() if not s["is_observed"]}
    single = _run_single(poutine.condition(program.likelihood, latents), x[-1], rows[-1])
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
        sites = program.trace(states[:1, None], rows[None, start : start + block], {})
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
