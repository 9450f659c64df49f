"""Running a program with substitute values for its parameters, without modifying the parameters."""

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
    """The leaf tensors behind a program's ``pyro.param`` sites and modules.

    Attributes:
        tensors: The leaf tensors, which are unconstrained.
        sites: The leaf tensor and constraining transform of each ``pyro.param`` name. They are
            recorded on construction, so later changes to Pyro's parameter store have no effect.
        reads: How many times :meth:`replaced_by` has substituted a value for a parameter.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = list(tensors)
        self.reads = 0
        tensor_ids = set(map(id, tensors))
        store = pyro.get_param_store()
        constraints = store.get_state()["constraints"]
        self.sites = {
            name: (leaf, transform_to(constraints[name]))
            for name, leaf in store.named_parameters()
            if id(leaf) in tensor_ids
        }

    def __len__(self) -> int:
        return len(self.tensors)

    def current(self) -> list[Tensor]:
        """Return detached copies of the parameters' current values."""
        return [tensor.detach().clone() for tensor in self.tensors]

    @torch.no_grad()
    def assign(self, values: Sequence[Tensor]) -> None:
        """Overwrite the learnable leaf tensors in place with ``values``, one for each, in order."""
        for tensor, value in zip(self.tensors, values, strict=True):
            tensor.copy_(value.view_as(tensor))

    @contextmanager
    def replaced_by(self, values: Sequence[Tensor]) -> Iterator[None]:
        """Within a block, make every use of the parameter ``tensors[i]`` see ``values[i]``."""
        if not self.tensors:
            yield
            return
        replacement = _Replacement(self, values)
        with _Sites(self.sites, replacement), replacement:
            yield


class _Replacement(TorchFunctionMode):
    """Substitutes ``values`` for the parameters among the arguments of every torch operation."""

    def __init__(self, parameters: Parameters, values: Sequence[Tensor]) -> None:
        super().__init__()
        self.parameters = parameters
        self.values = dict(zip(map(id, parameters.tensors), values, strict=True))

    def swap(self, item: Any) -> Any:
        """Return the value that replaces ``item`` if it is a learnable parameter, else ``item``.

        Lists and tuples are mapped recursively. Each substitution is counted in
        ``parameters.reads``.
        """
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
    """Makes ``pyro.param(name)`` return the parameter's substitute value, in constrained space."""

    def __init__(self, sites: dict[str, Any], replacement: _Replacement) -> None:
        super().__init__()
        self.sites, self.replacement = sites, replacement

    def _pyro_param(self, message: Any) -> None:
        if message["name"] in self.sites:
            leaf, transform = self.sites[message["name"]]
            message.update(value=transform(self.replacement.swap(leaf)), stop=True)
