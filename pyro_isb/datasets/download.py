"""Finding a published file: in the folder ``PYRO_ISB_DATA``, or downloaded once and checked."""

import os
from pathlib import Path


def locate(name: str, sha256: str, url: str, folder: str, advice: str) -> Path:
    """Return the path of the file ``name``, which has this hash and is published at ``url``.

    Args:
        folder: That of its data set, within ``PYRO_ISB_DATA`` or the cache.
        advice: What to do if it cannot be had.
    """
    import pooch

    if root := os.environ.get("PYRO_ISB_DATA"):
        for path in (Path(root, folder, name), Path(root, name)):
            if path.is_file():
                if pooch.file_hash(str(path)) != sha256:
                    raise ValueError(f"{path} has the wrong SHA-256 hash. {advice}")
                return path
        raise FileNotFoundError(f"PYRO_ISB_DATA is {root}, which has no {name}. {advice}")
    try:
        return Path(pooch.retrieve(url, sha256, name, pooch.os_cache("pyro-isb") / folder))
    except OSError as error:
        raise OSError(f"Could not download {name} ({type(error).__name__}). {advice}") from error
