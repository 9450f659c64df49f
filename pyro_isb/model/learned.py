"""What a fit has learned about the dynamics."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pyro_isb._support.files import prefixed, section
from pyro_isb._support.random import seeded
from pyro_isb.model.dynamics import DynamicsProgram, assign, holding
from pyro_isb.model.families import Family
from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.kernel import DriftFunction, Kernel
from pyro_isb.model.law import Law, as_kernel

_UNDETERMINED = 0.6  # of the prior's spread, which the posterior still has


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a fit has learned about a law. It is plain tensors, so it is saved without any code."""

    mode: dict[str, Tensor]  # each site's reals
    reals: dict[str, Tensor]  # (num_draws, ...) for forecasts, kept to where the data allow
    draws: dict[str, Tensor]  # (num_draws, ...) the posterior, with deterministic sites
    narrowing: dict[str, Tensor]  # the posterior's spread over the prior's, of the reals
    parameters: dict[str, Tensor]  # by position
    family: dict[str, Tensor] = field(default_factory=dict)  # the scales of a ready one

    def tensors(self) -> dict[str, Tensor]:
        """Return everything in one dictionary."""
        tensors = {k: v for part in vars(self).items() for k, v in prefixed(*part).items()}
        return tensors | {"learned": torch.ones((), device="cpu")}  # so that it is never empty

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "Estimate":
        """Invert :meth:`tensors`."""
        return cls(**{name: section(name, tensors) for name in cls.__dataclass_fields__})

    @property
    def point_values(self) -> list[Tensor]:
        """The parameters' values, in the law's order."""
        return [self.parameters[str(number)] for number in range(len(self.parameters))]

    @property
    def undetermined(self) -> list[str]:
        """The constants about which the data add little to the prior."""
        return [
            f"{name}{index if ratios.dim() else ''}"
            for name, ratios in self.narrowing.items()
            for index in (ratios > _UNDETERMINED).nonzero().tolist()
        ]


@dataclass(frozen=True, eq=False)
class Learned:
    """An estimate with its law, which a bridge that was loaded without its code lacks."""

    name: str  # of a ready family, or of the program
    estimate: Estimate
    law: Law | None

    @classmethod
    def of(cls, estimate: Estimate, law: Law | None, grid: TimeGrid, name: str = "") -> "Learned":
        """Join an estimate to a law, whose parameters take its values. A family is built anew."""
        if estimate.family:
            with seeded(0):
                family = Family(estimate.family)
            law, name = Law(family, estimate.family["centre"][None], grid), family.name
        if law is not None:
            wanted = [estimate.mode, estimate.parameters]
            found = [law.medians, {str(k): value for k, value in enumerate(law.parameters)}]
            if [_shapes(part) for part in wanted] != [_shapes(part) for part in found]:
                raise ValueError(
                    f"`dynamics` has the sites {_shapes(found[0])} and {len(found[1])} parameters, "
                    f"unlike the program that was fitted ({_shapes(wanted[0])} and "
                    f"{len(wanted[1])}). Pass that program."
                )
            assign(law.parameters, estimate.point_values)
        return cls(name or program_name(law and law.program), estimate, law)

    @property
    def program(self) -> DynamicsProgram | None:
        return None if self.law is None else self.law.program

    @property
    def has_diffusion(self) -> bool:
        """Whether the program gives one, as far as can be told."""
        return self.law is None or self.law.at(self.estimate.mode).diffusion is not None

    @property
    def growth(self) -> DriftFunction | None:
        """The program's rate at the posterior's mode."""
        with torch.no_grad():
            return None if self.law is None else self.law.at(self.estimate.mode).growth

    @torch.no_grad()
    def kernel(self, default: Kernel, draw: int | None = None) -> Kernel:
        """Return the kernel at the posterior's mode, or at one of its draws."""
        estimate = self.estimate
        reals = estimate.mode if draw is None else {k: v[draw] for k, v in estimate.reals.items()}
        kernel = as_kernel(self._law().at(reals), default)
        if isinstance(kernel.diffusion, Tensor):
            return replace(kernel, diffusion=kernel.diffusion.detach().clone())
        return kernel

    @contextmanager
    def as_fitted(self) -> Iterator[None]:
        """Give the program's parameters their fitted values, whatever has changed them since."""
        with holding(self._law().parameters, self.estimate.point_values):
            yield

    def _law(self) -> Law:
        if self.law is None:
            raise ValueError(
                f"The file holds no code; load it with your program {self.name!r} as `dynamics`."
            )
        return self.law


def program_name(program: object) -> str:
    """Return what to call a program in settings and summaries."""
    return getattr(program, "__name__", type(program).__name__)


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, list[int]]:
    return {name: list(tensors[name].shape) for name in sorted(tensors)}
