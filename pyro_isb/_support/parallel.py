"""Several processes under ``torchrun``. With one process, every operation here does nothing."""

import atexit
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import safetensors.torch
import torch
import torch.distributed
from torch import Tensor

from pyro_isb._support.private_api import process_group_store

_TIMEOUT = timedelta(minutes=10)
_FOR_EVER = timedelta(days=20)


def rank() -> int:
    """Return this process's rank, whether or not a process group has been started."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank()
    return int(os.environ.get("RANK", 0)) if _launched() else 0


def own_device(device: torch.device) -> torch.device:
    """Return the GPU of this rank for a plain ``"cuda"`` under ``torchrun``, or else ``device``."""
    if device.type == "cuda" and device.index is None and _launched():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    return device


def on_first(name: str, action: Callable[[], None]) -> None:
    """Do ``action`` on rank 0, while any other rank that gets here waits for it.

    That is a barrier for those alone, so a script may also call this on rank 0 only. A rank
    raises if the action fails or never comes.
    """
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        if rank() == 0:
            action()
        return
    store = process_group_store()
    key = f"pyro_isb/{name}/{store.add(f'pyro_isb/{name}/calls of {rank()}', 1)}"
    outcome = b"failed"
    if rank() == 0:
        try:
            action()
            outcome = b"done"
        finally:
            store.set(key, outcome.decode())
        return
    try:
        store.wait([key], _TIMEOUT)
        outcome = store.get(key)
    except torch.distributed.DistNetworkError:  # rank 0 holds the store, and has finished and left
        return
    except torch.distributed.DistStoreError:
        outcome = f"was not done within {_TIMEOUT}".encode()
    if outcome != b"done":
        raise RuntimeError(
            f"Rank {rank()} waited for rank 0's {name!r}, which {outcome.decode()}. Only rank 0 "
            "writes, so call it there too, and see that rank's own error."
        )


def _launched() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ


@dataclass(frozen=True)
class World:
    """This process's place among those that share a fit."""

    rank: int = 0
    size: int = 1
    post: torch.device | None = None  # where messages have to be, if not on the CPU

    @classmethod
    def join(cls, device: torch.device) -> "World":
        """Use the caller's process group, or start one if ``torchrun`` launched this script."""
        group = torch.distributed
        if group.is_available() and not group.is_initialized() and _launched():
            if device.type == "cuda":
                torch.cuda.set_device(device)
            group.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_TIMEOUT)
            atexit.register(lambda: group.is_initialized() and group.destroy_process_group())
        if group.is_available() and group.is_initialized():
            on_gpu = "cpu:" not in group.get_backend_config()  # as with NCCL alone
            own = device if device.type == "cuda" else torch.device("cuda")
            own = own_device(own)
            if on_gpu and own.index is None:
                own = torch.device("cuda", torch.cuda.current_device())
            post = own if on_gpu else None
            return cls(group.get_rank(), group.get_world_size(), post)
        return cls()

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Let each rank work by itself in a block, and then wait for the others, however long.

        A rank that dies closes its connections, which ends the wait.
        """
        patient = self.size > 1 and torch.distributed.new_group(backend="gloo", timeout=_FOR_EVER)
        yield
        if patient:
            self._talk(torch.distributed.barrier, patient)
            torch.distributed.destroy_process_group(patient)

    def average(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its mean over the ranks, with one message."""
        if self.size > 1:
            flat = torch.cat([tensor.reshape(-1).to(self.post or "cpu") for tensor in tensors])
            self._talk(torch.distributed.all_reduce, flat)
            parts = flat.div_(self.size).split([tensor.numel() for tensor in tensors])
            for tensor, part in zip(tensors, parts, strict=True):
                tensor.copy_(part.view(tensor.shape))

    def copy_from_first(self, tensors: Iterable[Tensor], source: int = 0) -> None:
        """Overwrite each tensor with rank 0's, or with that of another ``source``."""
        for tensor in tensors if self.size > 1 else ():
            message = tensor.detach().to(self.post or "cpu").contiguous()
            self._talk(torch.distributed.broadcast, message, source)
            tensor.detach().copy_(message)

    def copy_named(self, tensors: dict[str, Tensor], device: torch.device) -> dict[str, Tensor]:
        """Return rank 0's tensors, whose names and shapes may differ from this rank's."""
        if self.size == 1:
            return tensors
        packed = safetensors.torch.save(
            {k: v.detach().cpu().contiguous().clone() for k, v in tensors.items()}
        )
        return {k: v.to(device) for k, v in safetensors.torch.load(self.copy_bytes(packed)).items()}

    def copy_bytes(self, content: bytes, source: int = 0) -> bytes:
        """Return the ``content`` of one rank."""
        size = self.agree(len(content), source)
        own = self.rank == source
        message = torch.frombuffer(bytearray(content if own else size), dtype=torch.uint8)
        self.copy_from_first([message], source)
        return message.numpy().tobytes()

    def agree(self, value: int, source: int = 0) -> int:
        """Return rank 0's ``value``, or that of another ``source``."""
        shared = torch.tensor(value, device="cpu")
        self.copy_from_first([shared], source)
        return int(shared)

    def _talk(self, operation: Callable[..., Any], *arguments: Any) -> None:
        try:
            operation(*arguments)
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, which has probably died. Start "
                "the script again; with `checkpoint=` and `resume=True` it goes on where it was."
            ) from error
