"""The prior of a whole experiment, in which one name is one constant in all the arms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb.likelihoods.constants import PriorError
from pyro_isb.model.prior import Draw, Prior


class JointPrior(Prior):
    """Runs each arm's prior on the same values. A site that several arms have counts once."""

    def __init__(self, arms: Sequence[Prior]) -> None:
        vars(self).update(vars(arms[0]))
        self.arms, self.centres, self.widths = arms, {}, {}
        for arm in arms:
            if list(map(id, arm.parameters.tensors)) != list(map(id, self.parameters.tensors)):
                raise ValueError(
                    "The arms' `dynamics` use different pyro.param sites or modules. Use the same "
                    "ones in every arm, or sample those numbers."
                )
            for name, centre in arm.centres.items():
                own = torch.stack([centre, arm.widths[name]])
                first = self.centres.setdefault(name, centre), self.widths.setdefault(name, own[1])
                if first[0].shape != centre.shape or not own.allclose(
                    torch.stack(first), 1e-3, 1e-5
                ):
                    raise PriorError(
                        f"The constant {name!r} has different priors in two arms, but one name is "
                        "one constant in the whole experiment. For one that differs between the "
                        f"arms, put the condition in its name: f'{name}_{{condition}}'."
                    )
        self.snapshots = [item for arm in arms for item in arm.snapshots]

    def at(self, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] | None = None) -> Draw:
        draws = [arm.at(reals, parameters) for arm in self.arms]
        values = {name: value for draw in draws for name, value in draw.values.items()}
        terms = {name: term for draw in draws for name, term in draw.terms.items()}
        return replace(draws[0], values=values, terms=terms, arms=draws)
