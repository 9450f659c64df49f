"""Finding parameters on the autograd graph: ``pyro.param``, a module's and plain tensors alike."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor


def leaves(outputs: Iterable[Tensor]) -> list[Tensor]:
    """Return every leaf tensor that the outputs have a gradient for, always in the same order."""
    pending: list[Any] = [(1 * output).grad_fn for output in outputs]
    seen, found = set(), []
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            pending += [following for following, _ in node.next_functions]
    return found
