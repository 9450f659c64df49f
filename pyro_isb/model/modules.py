"""Making a ``PyroSample`` a site wherever it is read.

Pyro makes it one only while its module is being called. Anywhere else, such as in a drift that the
module has returned, each reading is a fresh draw that no handler sees.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from pyro.nn import PyroModule


@contextmanager
def finding_modules(found: list[PyroModule]) -> Iterator[None]:
    """Add to ``found`` each module whose samples are read in a block, and make those sites."""
    read = PyroModule.__getattr__

    def recorded(module: Any, name: str) -> Any:
        if name not in vars(module).get("_pyro_samples", ()) or module._pyro_context.active:
            return read(module, name)
        if not any(module is other for other in found):
            found.append(module)
        with module._pyro_context:
            return read(module, name)

    with patch.object(PyroModule, "__getattr__", recorded):
        yield


@contextmanager
def as_if_called(modules: Iterable[PyroModule]) -> Iterator[None]:
    """Within a block, let these modules' samples be sites."""
    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(module._pyro_context)
        yield
