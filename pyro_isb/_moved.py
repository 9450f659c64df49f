"""Keeps the earlier import paths of public names working."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NEW_HOMES = {
    "pyro_isb.diagnostics.comparison": "pyro_isb.comparison",
    "pyro_isb.experiments.bridges": "pyro_isb.bridges",
    "pyro_isb.model.dynamics": "pyro_isb.equation.dynamics",
    "pyro_isb.storage.saving": "pyro_isb.loading",
    "pyro_isb.training.fit": "pyro_isb.fitting",
}


class _Finder:
    """Answers an import of an earlier path with the module that has taken its place."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW_HOMES[module.__name__])


sys.meta_path.append(_Finder())
