"""Categorical annotations of a model's rows, such as cell types or clone barcodes."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class RowLabels:
    """A category, such as a cell type or a clone barcode, for each row of a model's data.

    Attributes:
        names: The categories. The three tensors hold indices into this list, or -1 for no category.
        initial: For the samples of the initial marginal.
        observed: For the rows of the observations.
        terminal: For the samples of the terminal marginal.
        colours: The colour of each category in figures, by name.
    """

    names: list[str]
    initial: Tensor
    observed: Tensor
    terminal: Tensor
    colours: dict[str, str] = field(default_factory=dict)
