"""What a reader's options say about the instrument: the likelihood, and whether ends are free."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_isb._support.arrays import require_choice, require_count
from pyro_isb.errors import FormatError
from pyro_isb.likelihoods import Counts, NegativeBinomial, Poisson
from pyro_isb.likelihoods.ready import ReadyLikelihood

_STATE_DIM = 5


@dataclass(frozen=True)
class Instrument:
    """The readers' ``likelihood``, ``ends``, ``state_dim`` and ``exposure``."""

    likelihood: Any = None
    ends: str | None = None
    state_dim: int | None = None
    exposure: str | bool | None = None  # a column; or whether library sizes are the exposure

    def __post_init__(self) -> None:
        if isinstance(self.likelihood, str):
            require_choice(self.likelihood, "likelihood", ("counts",))
        if self.ends is not None:
            require_choice(self.ends, "ends", ("free",) if self.decodes else ("given", "free"))
        if self.state_dim is not None:
            require_count(self.state_dim, "state_dim")
            if not self.frees_ends:
                raise ValueError("`state_dim` needs likelihood='counts' or ends='free'; drop it.")
        if self.exposure and not self.frees_ends:
            raise ValueError("`exposure` needs likelihood='counts' or ends='free'; drop it.")

    @property
    def decodes(self) -> bool:
        """Whether the columns are genes, whose map from the state is learned."""
        return isinstance(self.likelihood, str | Counts)

    @property
    def frees_ends(self) -> bool:
        return self.decodes or self.ends == "free"

    def resolved(self, columns: int) -> "Instrument":
        """Return this instrument with one likelihood, for all the models that are made with it."""
        return replace(self, likelihood=self.resolve(columns)[0])

    def resolve(self, columns: int) -> tuple[Any, int]:
        """Return the likelihood, and the dimensions of a free state."""
        likelihood = self.likelihood
        if isinstance(likelihood, str):
            likelihood = Counts(columns, self.state_dim or min(_STATE_DIM, columns))
        settings = likelihood.settings() if isinstance(likelihood, ReadyLikelihood) else {}
        maps = [settings.get(name) for name in ("loadings", "transform", "rate")]
        sizes = [item.shape[1] for item in maps if isinstance(item, Tensor) and item.dim() == 2]
        return likelihood, self.state_dim or next(iter(sizes), columns)

    def check(self, values: pd.DataFrame) -> None:
        """Raise for the first cell that is not a count, if the likelihood needs counts."""
        if not isinstance(self.likelihood, str | Counts | Poisson | NegativeBinomial):
            return
        for start in range(0, len(values), 1024):
            block = values.iloc[start : start + 1024]
            numbers = block.to_numpy()
            bad = np.argwhere((numbers < 0) | (numbers > np.floor(numbers)))
            if len(bad):
                row, column = bad[0]
                raise FormatError(
                    f"Row {block.index[row]}, column {block.columns[column]!r}: "
                    f"{numbers[row, column]:g} is not a count. Use raw counts, or choose another "
                    "`likelihood`."
                )
