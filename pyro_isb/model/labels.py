"""The labels and the clones that a reader has kept for a model's rows."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class RowLabels:
    """Each row's position in ``names``, or -1: for the two given ends, and the observations."""

    names: list[str]
    initial: Tensor
    observed: Tensor
    terminal: Tensor
    colours: dict[str, str] = field(default_factory=dict)  # of the names, in figures
