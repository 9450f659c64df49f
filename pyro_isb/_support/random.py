"""Random streams that leave the caller's generators untouched."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import require_count


def resolve_seed(seed: int | None) -> int:
    """Return ``seed``, or a fresh one from the operating system if it is ``None``."""
    return secrets.randbits(32) if seed is None else require_count(seed, "seed", minimum=0)


@contextmanager
def seeded(seed: int | None, *stream: int) -> Iterator[None]:
    """Run a block on the stream ``(seed, *stream)``, then restore torch's generators."""
    sequence = np.random.SeedSequence(resolve_seed(seed), spawn_key=stream)
    state = int(sequence.generate_state(1)[0])
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else range(0)
    with torch.random.fork_rng(devices=list(gpus), device_type="cuda"):
        torch.default_generator.manual_seed(state)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(state)
        yield


def draw_rows(size: int, count: int, device: torch.device) -> Tensor:
    """Draw ``count`` uniform indices below ``size``, using each as evenly as possible."""
    order = torch.randperm(size, device=device)
    return order[torch.randperm(count, device=device) % size]


def draw_columns(weights: Tensor, count: int = 1) -> Tensor:
    """Draw ``count`` columns for each row of unnormalised ``weights``: ``[rows, count]``."""
    cumulative = weights.cumsum(1)
    levels = (1 - torch.rand_like(cumulative[:, :1].expand(-1, count))) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, levels.contiguous()).clamp_max(weights.shape[1] - 1)
