"""A model's arguments, as one frozen value from which the model can be built again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from pyro_isb.equation.dynamics import DynamicsProgram, takes_condition
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.places import Places
from pyro_isb.equation.space import Space
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model.labels import RowLabels
from pyro_isb.model.observations import default_names


@dataclass(frozen=True, eq=False)
class Layout:
    """A model's state transform, time grid and length scale: chosen from the data, and saved.

    Attributes:
        space: The map between the user's coordinates and the internal ones in which the fit works.
        spread: The typical standard deviation within one snapshot, for each internal coordinate.
        fixed: Overrides for fields of the reference :class:`Kernel`, such as the saved values of a
            diffusion function that could not be stored as code.
    """

    space: Space
    grid: TimeGrid
    spread: Tensor
    fixed: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Declaration:
    """The arguments of :class:`BridgeModel`, plus metadata from ``from_table``/``from_anndata``.

    A model can be rebuilt from this value alone. :class:`BridgeModel` documents its own arguments.

    Attributes:
        memory: Draws from the prior of the ``memory`` argument, if that was given.
        places: The convention for wrapping longitudes, if the states are geographic positions.
        source: The table reader's options and choices, with which it can read the same data again.
        labels: Each row's category, such as a cell type, by which the summary names groups and
            fates.
        clones: Each row's lineage barcode, if some barcodes are seen at two times.
        table: The parsed table, and the reader's arguments for the model. They are kept only if an
            older checkpoint may have interpreted the same table differently.
        layout: A state transform, grid and scale to reuse, or ``None`` to choose them from the
            data.
    """

    initial: Any
    terminal: Any
    observations: Any = ()
    time_span: Any = None
    diffusion: Any = None
    reference_drift: Any = None
    dynamics: Any = None
    growth: Any = None
    sizes: Any = None
    memory: Tensor | None = None
    support: Any = None
    transform: str | None = None
    num_steps: int = 100
    state_names: Any = None
    time_name: str = "time"
    time_origin: str | None = None
    device: Any = None
    places: Places | None = None
    source: dict[str, Any] | None = None
    labels: RowLabels | None = None
    clones: RowLabels | None = None
    table: Any = None
    layout: Layout | None = None

    @property
    def program(self) -> DynamicsProgram | None:
        """``dynamics``, if it is a Pyro program that can be called with no arguments, or ``None``.

        It is ``None`` for the name of a built-in family, for code that was not saved with a loaded
        model, and for a program that needs an experimental condition as its argument.
        """
        is_code = not isinstance(self.dynamics, str | Unsaved)
        return self.dynamics if is_code and not takes_condition(self.dynamics) else None

    @property
    def observation_names(self) -> list[str]:
        """The name of each :class:`Observations`."""
        return default_names([item.name for item in self.observations])
