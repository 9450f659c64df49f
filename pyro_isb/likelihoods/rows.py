"""Observed values with their covariates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Values = Tensor | dict[str, Tensor]


def map_values(function: Callable[[Tensor], Tensor], values: Values) -> Values:
    """Apply ``function`` to a tensor, or to each tensor of a dictionary."""
    if isinstance(values, dict):
        return {key: function(value) for key, value in values.items()}
    return function(values)


@dataclass(frozen=True, eq=False)
class Rows:
    """Observed values and their covariates, with the same leading dimensions."""

    values: Values
    covariates: dict[str, Tensor]

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """Concatenate rows of one kind."""

        def cat(items: list[Any]) -> Any:
            if isinstance(items[0], Tensor):
                return torch.cat(items)
            return {key: cat([item[key] for item in items]) for key in items[0]}

        return cls(cat([part.values for part in parts]), cat([part.covariates for part in parts]))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        covariates = {key: function(value) for key, value in self.covariates.items()}
        return Rows(map_values(function, self.values), covariates)

    def __getitem__(self, index: Any) -> "Rows":
        return self.map(lambda value: value[index])

    def __len__(self) -> int:
        return len(self.tensors[0])

    @property
    def tensors(self) -> list[Tensor]:
        return list(self.values.values()) if isinstance(self.values, dict) else [self.values]

    @property
    def width(self) -> int:
        """The count of numbers in one observation."""
        return sum(math.prod(value.shape[1:]) for value in self.tensors)
