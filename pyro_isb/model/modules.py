"""Making the ``PyroSample`` attributes of a ``PyroModule`` sample sites wherever they are read.

Pyro records such an attribute as a site only while its module is being called. Anywhere else, such
as in a drift that the module has returned, each access is a fresh draw that no handler sees.
"""

import gc
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any

from pyro.nn import PyroModule
from torch import Tensor

from pyro_isb._support.batching import is_library
from pyro_isb._support.private_api import call_context, has_pyro_samples


def bayesian_modules(program: Any) -> list[PyroModule]:
    """Return every ``PyroModule`` with a ``PyroSample`` attribute that ``program`` can reach.

    The search follows attributes, containers, closures, and the globals that the code names.
    """
    modules, pending, visited = [], [program], {}
    while pending:
        item = pending.pop()
        if id(item) in visited or not gc.is_tracked(item) or isinstance(item, Tensor | ModuleType):
            continue
        visited[id(item)] = item
        if isinstance(item, PyroModule) and has_pyro_samples(item):
            modules.append(item)
        pending.extend(_referents(item))
    return modules


@contextmanager
def as_if_called(modules: Iterable[PyroModule]) -> Iterator[None]:
    """Enter each module's call context, so that reading a ``PyroSample`` makes a sample site."""
    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(call_context(module))
        yield


def _referents(item: Any) -> list[Any]:
    """Return the objects that ``item`` refers to, without the classes and globals of libraries."""
    if isinstance(item, type):
        return [] if is_library(item.__module__) else [*vars(item).values(), *item.__bases__]
    if not isinstance(item, FunctionType):
        return gc.get_referents(item)
    referents = [item.__closure__, item.__defaults__, item.__kwdefaults__]
    if is_library(item.__globals__.get("__name__", "")):
        return referents
    names = _names_in(item.__code__)
    named = [item.__globals__[name] for name in names if name in item.__globals__]
    imported = [x for x in named if isinstance(x, ModuleType) and not is_library(x.__name__)]
    return referents + named + [vars(module).get(name) for module in imported for name in names]


def _names_in(code: CodeType) -> list[str]:
    """Return the global and attribute names of some code, and of the functions that it defines."""
    inner = (item for item in code.co_consts if isinstance(item, CodeType))
    return [*code.co_names, *(name for item in inner for name in _names_in(item))]
