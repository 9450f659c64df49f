"""Types of the ``**options`` of table readers and data sets, for editors and type checkers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict


class ModelOptions(TypedDict, total=False):
    """The keyword arguments of :class:`BridgeModel`."""

    time_span: Any
    diffusion: Any
    reference_drift: Any
    dynamics: Any
    growth: Any
    sizes: Any
    memory: Any
    support: Any
    transform: str | None
    num_steps: int
    state_names: Sequence[str] | None
    time_name: str
    time_origin: str | None
    device: Any


class ProblemOptions(ModelOptions, total=False):
    """The keyword arguments of a built-in data set: the model's, and those for its observations."""

    observed: bool
    likelihood: Any
    pooling: Any


class ReaderOptions(ModelOptions, total=False):
    """The keyword arguments common to ``from_table`` and ``from_anndata``, the model's included."""

    files: str | None
    bins: int | None
    compensate: bool
    dayfirst: bool | None
    time_format: str | None
    time_values: Mapping[Any, float] | None
    individual: str | bool | None
    label: str | None
    clone: str | None
    covariates: str | Sequence[str] | None
    likelihood: Any
    ends: str | None
    state_dim: int | None
    exposure: str | bool | None
    pooling: Any
    to_state: Callable[[Any], Any] | None


class TableOptions(ReaderOptions, total=False):
    """The keyword arguments of :meth:`BridgeModel.from_table`."""

    basis: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    places: bool


class AnnDataOptions(ReaderOptions, total=False):
    """The keyword arguments of :meth:`BridgeModel.from_anndata`."""

    columns: Any
