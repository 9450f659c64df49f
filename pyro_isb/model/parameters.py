"""Running a program with other values of its parameters, which themselves stay as they are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import transform_to
from torch.overrides import TorchFunctionMode


class Parameters:
    """The tensors behind a program's ``pyro.param`` sites and modules.

    Sites are remembered by name, so nothing is read from Pyro's store afterwards.

    Attributes:
        reads: How often a program has been given another value in place of one of them.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors, self.reads = list(tensors), 0
        store, own = pyro.get_param_store(), set(map(id, tensors))
        constraints = store.get_state()["constraints"]
        self.sites = {
            name: (leaf, transform_to(constraints[name]))
            for name, leaf in store.named_parameters()
            if id(leaf) in own
        }

    def __len__(self) -> int:
        return len(self.tensors)

    def current(self) -> list[Tensor]:
        """Return copies of their present values."""
        return [tensor.detach().clone() for tensor in self.tensors]

    @torch.no_grad()
    def assign(self, values: Sequence[Tensor]) -> None:
        """Overwrite them in place, as the user expects of parameters that have been fitted."""
        for tensor, value in zip(self.tensors, values, strict=True):
            tensor.copy_(value.view_as(tensor))

    @contextmanager
    def replaced_by(self, values: Sequence[Tensor]) -> Iterator[None]:
        """Within a block, let every use of a parameter see the value at its position instead."""
        if not self.tensors:
            yield
            return
        replacement = _Replacement(self, values)
        with _Sites(self.sites, replacement), replacement:
            yield


class _Replacement(TorchFunctionMode):
    """Swaps the parameters among the arguments of each torch operation."""

    def __init__(self, parameters: Parameters, values: Sequence[Tensor]) -> None:
        super().__init__()
        self.parameters = parameters
        self.values = dict(zip(map(id, parameters.tensors), values, strict=True))

    def swap(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self.swap, item))
        if id(item) not in self.values:
            return item
        self.parameters.reads += 1
        return self.values[id(item)]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {key: self.swap(value) for key, value in kwargs.items()} if kwargs else {}
        return func(*map(self.swap, args), **named)


class _Sites(Messenger):
    """Answers ``pyro.param`` with the replacement of the tensor that the name had."""

    def __init__(self, sites: dict[str, Any], replacement: _Replacement) -> None:
        super().__init__()
        self.sites, self.replacement = sites, replacement

    def _pyro_param(self, message: Any) -> None:
        if message["name"] in self.sites:
            leaf, transform = self.sites[message["name"]]
            message["value"], message["stop"] = transform(self.replacement.swap(leaf)), True
