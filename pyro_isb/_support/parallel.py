"""Several processes under ``torchrun``. With one process, every operation here does nothing."""

import atexit
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed
from torch import Tensor

_TIMEOUT = timedelta(minutes=10)


def rank() -> int:
    """Return this process's rank, whether or not a process group has been started."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank()
    return int(os.environ.get("RANK", 0)) if _launched() else 0


def _launched() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ


@dataclass(frozen=True)
class World:
    """This process's place among those that share a fit."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, device: torch.device) -> "World":
        """Use the caller's process group, or start one if ``torchrun`` launched this script."""
        group = torch.distributed
        if group.is_available() and not group.is_initialized() and _launched():
            group.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_TIMEOUT)
            atexit.register(lambda: group.is_initialized() and group.destroy_process_group())
        if group.is_available() and group.is_initialized():
            return cls(group.get_rank(), group.get_world_size())
        return cls()

    def average(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its mean over the ranks, with one message."""
        if self.size > 1:
            flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
            self._talk(torch.distributed.all_reduce, flat)
            parts = flat.div_(self.size).split([tensor.numel() for tensor in tensors])
            for tensor, part in zip(tensors, parts, strict=True):
                tensor.copy_(part.view(tensor.shape))

    def copy_from_first(self, tensors: Iterable[Tensor]) -> None:
        """Overwrite each tensor with rank 0's."""
        for tensor in tensors if self.size > 1 else ():
            self._talk(torch.distributed.broadcast, tensor.detach(), 0)

    def agree(self, value: int, device: torch.device) -> int:
        """Return rank 0's ``value``."""
        shared = torch.tensor(value, device=device)
        self.copy_from_first([shared])
        return int(shared)

    def _talk(self, operation: Callable[..., Any], *arguments: Any) -> None:
        try:
            operation(*arguments)
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, which has probably died. Start "
                "the script again; with `checkpoint=` and `resume=True` it goes on where it was."
            ) from error
