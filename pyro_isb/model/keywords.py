"""The keyword arguments that readers and data sets pass on, for editors and type checkers."""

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
    """Those, with what a ready problem's observations may be given."""

    observed: bool
    likelihood: Any
    pooling: Any


class ReaderOptions(ModelOptions, total=False):
    """Those of :class:`BridgeModel`, with the ones that both readers take."""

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
    """The options of ``from_table``."""

    basis: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    places: bool


class AnnDataOptions(ReaderOptions, total=False):
    """The options of ``from_anndata``."""

    columns: Any
