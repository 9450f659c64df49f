"""Blood progenitors with cell types and clones.

A sample of the lineage-tracing data of Weinreb et al. (2020), with their labels, as CoSpar
(Wang et al., 2022) distributes it under the MIT licence.
"""

import warnings
from pathlib import Path
from typing import Any

from pyro_isb.datasets.download import locate
from pyro_isb.tables.guards import require

_NAME = "haematopoiesis.h5ad"
_URL = (
    "https://raw.githubusercontent.com/ShouWenWang-Lab/cospar/"
    "a06d640cb08fb95b739d72118afc5bd413727588/tests/data/test_adata_preprocessed.h5ad"
)
_SHA256 = "3c9a5d728f402ff2b87cfecb3cd6639a7fa342fe3a7d44ad57ac526a5ef674af"


def haematopoiesis(*, url: str = _URL) -> Any:
    """Return Weinreb et al.'s 781 blood cells of days 2, 4 and 6, as AnnData.

    ``obs`` has the day in ``time_info`` and the type in ``state_info``. ``obsm`` has ``X_pca``,
    ``X_umap`` and the clones in ``X_clone``.

    Args:
        url: From where the file is downloaded once, unless ``PYRO_ISB_DATA`` names its folder.

    Example:
        >>> isb.datasets.haematopoiesis().n_obs
        781
    """
    anndata = require("anndata", "anndata", Path(_NAME))
    advice = f"Save {url} as {_NAME}, and set PYRO_ISB_DATA to its folder."
    path = locate(_NAME, _SHA256, url, "haematopoiesis", advice)
    with warnings.catch_warnings(action="ignore"):  # that the format is old
        return anndata.read_h5ad(path)
