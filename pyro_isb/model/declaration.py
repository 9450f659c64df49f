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
    """How a model holds states and times. It is worked out from the data, and a file records it.

    Attributes:
        spread: The typical standard deviation of a cloud, for each internal coordinate.
        fixed: Fields of the reference's :class:`Kernel` that do not follow from the arguments,
            such as the saved values of a diffusion whose code is gone.
    """

    space: Space
    grid: TimeGrid
    spread: Tensor
    fixed: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Declaration:
    """The arguments of :class:`BridgeModel`, which documents them, and what a reader adds.

    Attributes:
        memory: Its draws, if it is declared.
        places: How longitudes are held, if the states are places on the globe.
        source: The reader's options and choices, with which it reads the same data again.
        labels: The rows' cell types or the like, by which the summary names groups and fates.
        clones: The rows' barcodes, if some of them are seen at two times.
        table: The rows as the reader had them, and its arguments for the model. They are kept only
            if a checkpoint may have been begun on another reading of those rows.
        layout: If it is not to be worked out anew.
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
        """The user's own program of the dynamics, if there is one that can be run as it is."""
        is_code = not isinstance(self.dynamics, str | Unsaved)
        return self.dynamics if is_code and not takes_condition(self.dynamics) else None

    @property
    def observation_names(self) -> list[str]:
        """The name of each :class:`Observations`."""
        return default_names([item.name for item in self.observations])
