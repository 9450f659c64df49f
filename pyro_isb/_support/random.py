"""Random streams that leave the caller's generators untouched."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, require_count

_TURN = threading.RLock()
_DISTANCES = 2**22  # that are held at once
_AXES = 16  # the widest, along which points are ordered


def resolve_seed(seed: int | None) -> int:
    """Return ``seed``, or a fresh one from the operating system if it is ``None``."""
    return secrets.randbits(32) if seed is None else require_count(seed, "seed", minimum=0)


@contextmanager
def seeded(seed: int | None, *stream: int) -> Iterator[None]:
    """Run a block on the stream ``(seed, *stream)``, then restore torch's generators.

    Those, and Pyro's handlers, belong to the whole process, so threads take turns. A caller's
    autocast is suspended, since it would change the draws and keep stale copies of weights.
    """
    sequence = np.random.SeedSequence(resolve_seed(seed), spawn_key=stream)
    state = int(sequence.generate_state(1)[0])
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else range(0)
    with _TURN, torch.random.fork_rng(devices=list(gpus), device_type="cuda"), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False, cache_enabled=False))
        torch.default_generator.manual_seed(state)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(state)
        yield


def draw_rows(size: int, count: int, device: torch.device) -> Tensor:
    """Draw ``count`` uniform indices below ``size``, using each as evenly as possible."""
    order = torch.randperm(size, device=device)
    return order[torch.randperm(count, device=device) % size]


def draw_evenly(points: Tensor, count: int) -> Tensor:
    """Draw ``count`` distinct rows, spread over the points so that every group has its share."""
    order = spatial_order(points)
    ranks = torch.arange(count, dtype=torch.float64, device="cpu") + torch.rand((), device="cpu")
    places = (ranks * len(order) / count).long().clamp_max(len(order) - 1)
    return order[places.to(order.device)][torch.randperm(count, device=order.device)]


def spatial_order(points: Tensor) -> Tensor:
    """Return an order of the rows in which any stretch lies close together: that of a k-d tree."""
    from scipy.spatial import cKDTree

    order = torch.randperm(len(points), device=points.device)
    flat = flatten(points.detach())
    columns = flat[order[:1024]].nan_to_num().var(0, correction=0).topk(min(_AXES, flat.shape[1]))
    tree = cKDTree(flat[:, columns.indices][order].nan_to_num().cpu().numpy(), leafsize=4)
    return order[order.new_tensor(np.array(tree.indices))]


def draw_columns(weights: Tensor, count: int = 1) -> Tensor:
    """Draw ``count`` columns for each row of unnormalised ``weights``: ``[rows, count]``."""
    cumulative = weights.cumsum(1)
    levels = (1 - torch.rand_like(cumulative[:, :1].expand(-1, count))) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, levels.contiguous()).clamp_max(weights.shape[1] - 1)


def new_seed() -> int:
    """Draw a seed from torch's current stream."""
    return int(torch.randint(2**31, (), device="cpu"))


def draw_near(x: Tensor, known: Tensor, neighbours: int = 1) -> Tensor:
    """Draw for each of the points ``x`` a row of ``known``, from about so many nearest ones.

    Rows that are equally near are equally likely.
    """
    found, centre = [], known.mean(0)
    for block in flatten(x - centre).split(max(1, _DISTANCES // len(known))):
        squares = torch.cdist(block, flatten(known - centre)).square()
        squares = squares - squares.amin(1, keepdim=True)
        width = squares.topk(neighbours, largest=False).values[:, -1:].clamp_min(1e-12)
        found.append(draw_columns((-squares / width).exp())[:, 0])
    return torch.cat(found).cpu()
