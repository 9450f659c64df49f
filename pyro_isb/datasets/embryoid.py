"""The embryoid body time course: 16,819 cells, five principal components, five times.

Measured by Moon et al. (2019), preprocessed by Tong et al. (2020), and distributed with the code
of Tamir, Trapp and Solin (2023).
"""

from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor

from pyro_isb.datasets.download import locate
from pyro_isb.datasets.problem import assemble
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.keywords import ProblemOptions

_URL = (
    "https://raw.githubusercontent.com/AaltoML/iterative-smoothing-bridge/"
    "12263a6f0be10786e4ff05c567fdc5b750f1b297/data/processed_rna/"
)
_SHA256 = {
    "init_dist.pkl": "5e4b56402a64de40a3ab18ba2b42c8387d1421c6b282a3c329249bde258e34bf",
    "obs_samples.pkl": "ffc532191bef689821c49bba57a27618b1a659e0450409cbf3b2d0ed2393ab20",
    "obs_times.pkl": "638644af86b4de2346c6f345306c5b62e569377c518e856b189d9bd595b55d43",
    "terminal_dist.pkl": "27e045c4a5080c912efc60c5b44c63bb5c326e2d8c83d66a9f7a325bf742040e",
}


def embryoid_body(
    *, leave_out: int | None = None, url: str = _URL, **options: Unpack[ProblemOptions]
) -> BridgeModel:
    """Moon et al.'s 16,819 differentiating cells, in five principal components.

    Times 0 and 4 are the ends, and times 1 to 3 are observations.

    Args:
        leave_out: One of those three, which the model then lacks.
        url: As for :func:`embryoid_body_snapshots`.
        options: As for :func:`shifted_gaussians`.

    Example:
        >>> isb.datasets.embryoid_body().time_span
        (0.0, 4.0)
    """
    if leave_out not in (None, 1, 2, 3):
        raise ValueError(f"`leave_out` must be 1, 2, 3 or None, not {leave_out!r}.")
    cells = embryoid_body_snapshots(url=url)
    kept = [time for time in (1, 2, 3) if time != leave_out]
    times = torch.cat([torch.full((len(cells[time]),), float(time)) for time in kept])
    defaults: ProblemOptions = {
        "time_span": (0.0, 4.0),
        "state_names": [f"pc{k}" for k in range(1, 6)],
    }
    values = torch.cat([cells[time] for time in kept])
    return assemble(cells[0], cells[4], times, values, **defaults | options)


def embryoid_body_snapshots(*, url: str = _URL) -> list[Tensor]:
    """Return the cells ``[n, 5]`` of each of the five times.

    Args:
        url: From where they are downloaded once, unless ``PYRO_ISB_DATA`` names their folder.

    Example:
        >>> len(isb.datasets.embryoid_body_snapshots())
        5
    """
    first, values, times, last = (
        torch.load(_locate(name, url), weights_only=True).to(torch.get_default_dtype())
        for name in _SHA256
    )
    return [first, *(values[times.flatten() == time] for time in times.unique()), last]


def _locate(name: str, url: str) -> Path:
    advice = (
        f"Put {', '.join(_SHA256)} from {url} into a folder named embryoid_body, and set "
        "PYRO_ISB_DATA to the folder that holds it."
    )
    return locate(name, _SHA256[name], f"{url.rstrip('/')}/{name}", "embryoid_body", advice)
