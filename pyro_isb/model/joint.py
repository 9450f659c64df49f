"""The joint prior of an experiment's arms (conditions), which share constants by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb.likelihoods.constants import PriorError
from pyro_isb.model.families import Family
from pyro_isb.model.parameters import Parameters
from pyro_isb.model.prior import Draw, Prior


class JointPrior(Prior):
    """The prior over the constants of all the arms (conditions) of an experiment.

    Sites with the same name in several arms are one latent variable, whose log prior is counted
    once and must agree between them. The sites of a built-in :class:`Family` are separate for each
    arm, since the user did not choose their names.
    """

    def __init__(self, arms: Sequence[Prior]) -> None:
        self.arms = arms
        self.centres, self.widths = {}, {}
        self.program = next((arm.program for arm in arms if arm.program is not None), None)
        self.effects = {name: shape for arm in arms for name, shape in arm.effects.items()}
        self.covariates = next(
            (arm.covariates for arm in arms if arm.covariates), arms[0].covariates
        )
        tensors = {id(tensor): tensor for arm in arms for tensor in arm.parameters.tensors}
        self.parameters = Parameters(list(tensors.values()))
        for number, arm in enumerate(arms):
            for name, centre in arm.centres.items():
                key = self._key(number, name)
                own = torch.stack([centre, arm.widths[name]])
                first = self.centres.setdefault(key, centre), self.widths.setdefault(key, own[1])
                same_shape = first[0].shape == centre.shape
                if not (same_shape and own.allclose(torch.stack(first), 1e-3, 1e-5)):
                    raise PriorError(
                        f"The constant {name!r} has different priors in two arms, but one name is "
                        "one constant in the whole experiment. For one that differs between the "
                        f"arms, put the condition in its name: f'{name}_{{condition}}'."
                    )

    def at(self, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] | None = None) -> Draw:
        """Evaluate every arm at the unconstrained constants ``reals``, and at ``parameters``.

        The result is the first arm's draw, with the joint log prior, and all the draws in ``arms``.
        An arm is one experimental condition, and constants are global latent variables.
        """
        values = self.parameters.current() if parameters is None else parameters
        parts = [self.of_arm(number, reals, values) for number in range(len(self.arms))]
        draws = [arm.at(own_reals, own_values) for arm, own_reals, own_values in parts]
        terms = {
            self._key(number, name): term
            for number, draw in enumerate(draws)
            for name, term in draw.terms.items()
        }
        return replace(draws[0], terms=terms, arms=draws)

    def of_arm(
        self, number: int, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] = ()
    ) -> tuple[Prior, dict[str, Tensor], list[Tensor]]:
        """Return arm ``number``'s prior, and its own entries of ``reals`` and ``parameters``.

        An arm is one condition of the experiment. ``reals`` has the unconstrained global latents of
        all the arms, and ``parameters`` the values of all their point-estimated parameters.
        """
        arm = self.arms[number]
        values = dict(zip(map(id, self.parameters.tensors), parameters, strict=False))
        own = [values[id(tensor)] for tensor in arm.parameters.tensors if id(tensor) in values]
        return arm, {name: reals[self._key(number, name)] for name in arm.centres}, own

    def _key(self, number: int, name: str) -> str:
        """Return the key in the joint prior of the site ``name`` of arm ``number``.

        It is ``name`` itself, except that the sites of a built-in family get the arm as a suffix.
        """
        arm = self.arms[number]
        is_declared = any(name in item.program.constants for item in arm.snapshots)
        is_own = isinstance(arm.program, Family) and not is_declared
        return f"{name} of arm {number}" if is_own else name
