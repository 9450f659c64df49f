"""Turning what users pass into tensors and numbers, with errors that name the argument."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Times = NDArray[np.float64]

# Beyond this ratio of offset to spread, float32 cannot resolve one time step's movement.
_FLOAT32_OFFSET_LIMIT = 1e3
_DISTANCES = 2**21  # that are held at once
_LARGE = 10**7  # entries of a float32 table, whose float64 copy is worth avoiding


def as_array(value: Any, name: str) -> NDArray[np.float64]:
    """Copy a list, array, table or tensor into a float64 array."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        return value.double().numpy().copy()
    try:
        if hasattr(value, "toarray"):
            value = value.toarray()
        if np.asarray(value).dtype.kind in "mMc":
            raise TypeError("dates, durations and complex numbers are not real numbers")
        if hasattr(value, "to_numpy"):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of numbers ({error}). Convert it, or use "
            "BridgeModel.from_table for a table with dates or labels."
        ) from None


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a floating tensor.

    Tensors keep their dtype, device and gradient. Anything else gets the default dtype, or
    float64 where it lies so far from zero that float32 would lose its detail.
    """
    if isinstance(value, Tensor):
        keep = value.dtype in (torch.float32, torch.float64)
        return value if keep else value.to(torch.get_default_dtype())
    if (
        hasattr(value, "columns")
        and set(map(str, value.dtypes)) == {"float32"}
        and value.size > _LARGE
    ):
        return torch.tensor(value.to_numpy(), dtype=torch.get_default_dtype(), device="cpu")
    array = as_array(value, name)
    tensor = torch.from_numpy(array)
    return tensor if _needs_double(array) else tensor.to(torch.get_default_dtype())


def _needs_double(array: NDArray[np.float64]) -> bool:
    if array.ndim == 0 or array.size == 0:
        return False
    rows = array[:: max(1, len(array) // 10_000)]
    finite = np.ma.masked_invalid(rows.reshape(len(rows), -1))
    offset, spread = np.abs(finite.mean(0).filled(0)), finite.std(0).filled(0)
    unresolved = (spread > 1e-12 * offset) & (offset > _FLOAT32_OFFSET_LIMIT * spread)
    extreme = (spread > 1e15) | ((spread > 0) & (spread < 1e-15))
    return bool((unresolved | extreme).any())


def as_times(value: Any, name: str) -> Times:
    """Return finite float64 times, ``[m]``. A float32 0.1 is read as the 0.1 that was meant."""
    dtype = getattr(value, "dtype", None)
    times = np.atleast_1d(as_array(value, name))
    if dtype is torch.float32 or (isinstance(dtype, np.dtype) and dtype == np.float32):
        distinct, index = np.unique(times, return_inverse=True)
        times = distinct.astype(np.float32).astype(str).astype(np.float64)[index]
    if times.ndim == 2 and times.shape[1] == 1:
        times = times[:, 0]
    if times.ndim != 1:
        raise ValueError(f"`{name}` has shape {list(times.shape)}; pass a flat list of times.")
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise ValueError(f"`{name}` is {times[row]} in row {row}; times must be finite.")
    return times


def require_finite(value: Tensor, name: str) -> None:
    """Raise unless every row of ``value`` is finite."""
    finite = flatten(value).isfinite().all(1)
    if not finite.all():
        raise ValueError(
            f"`{name}` is not finite: row {first_true(~finite)} holds NaN or infinity "
            f"({int((~finite).sum())} such rows). Drop or fill those rows."
        )


def require_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return ``value`` as an int, or raise unless it is a whole number from ``minimum`` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def require_positive(value: Any, name: str) -> None:
    """Raise unless a number, or every entry of an array, is positive and finite."""
    array = as_array(value, name)
    good = (array > 0) & np.isfinite(array)
    if not good.all():
        raise ValueError(f"`{name}` must be positive and finite, but holds {array[~good][0]:g}.")


def require_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}.")


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of ``shape`` can be expanded to ``target``."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def flatten(value: Tensor, batch_dims: int = 1) -> Tensor:
    """Merge all dimensions after the first ``batch_dims`` into one, even if there are none."""
    return value.reshape(*value.shape[:batch_dims], math.prod(value.shape[batch_dims:]))


def first_true(flags: Tensor) -> int:
    """Return the index of the first true entry of a vector."""
    return int(flags.nonzero()[0, 0])


def canonical_order(points: Tensor) -> Tensor:
    """Return an order of the rows that depends on their values alone, and not on their places."""
    flat = flatten(points).double()
    direction = torch.arange(1, flat.shape[1] + 1, dtype=flat.dtype, device=flat.device).sin()
    return (flat * direction).sum(1).argsort(stable=True)


def nearest(points: Tensor, cloud: Tensor, count: int = 1) -> Tensor:
    """Return the indices ``[n, count]`` of each point's nearest ones in ``cloud``, in blocks."""
    centre = cloud.mean(0)
    points, cloud = flatten(points - centre), flatten(cloud - centre)
    sizes, count = cloud.square().sum(1), min(count, len(cloud))
    found = points.new_empty(len(points), count, dtype=torch.long)
    rows = max(1, _DISTANCES // len(cloud))
    for block, out in zip(points.split(rows), found.split(rows), strict=True):
        gaps = torch.addmm(sizes, block, cloud.T, alpha=-2)  # squared, less a constant for each row
        best = gaps.min(1, keepdim=True) if count == 1 else gaps.topk(count, largest=False)
        out.copy_(best.indices)
    return found
