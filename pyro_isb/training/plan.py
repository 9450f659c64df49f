"""The plan of a fit. This is the one place that asks what kind of model it is."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from torch import Tensor

from pyro_isb.equation.dynamics import FAMILIES, DynamicsProgram
from pyro_isb.learning.choice import FEWEST_INTERVALS
from pyro_isb.learning.decoder import decoder_of
from pyro_isb.learning.likelihoods import likelihood_parameters
from pyro_isb.likelihoods import Counts
from pyro_isb.model.bridge_model import BridgeModel, redeclare
from pyro_isb.model.memory import NO_MEMORY, as_memory, can_mix, default_memory
from pyro_isb.model.posterior import Posterior, program_name
from pyro_isb.model.windows import in_windows
from pyro_isb.training import estimators
from pyro_isb.training.estimators import Estimator, Probes
from pyro_isb.training.joinable import require_fittable
from pyro_isb.training.options import Options
from pyro_isb.training.scoring import FEWEST_TO_SPLIT
from pyro_isb.training.settings import Settings, resolve

_CHOSEN_UP_TO = 64  # dimensions, in which a family of dynamics can be chosen from the data


class Task(Enum):
    """What a stage does. ``training/run.py`` has the function for each."""

    DECODER = auto()
    GUESS_STATES = auto()
    LIKELIHOODS = auto()
    CONSTANTS = auto()
    STORE_PATHS = auto()
    FREE_ENDS = auto()
    MIXTURES = auto()
    GROWTH = auto()
    DRIFTS = auto()
    MEMORY = auto()
    RIVAL = auto()


@dataclass(frozen=True)
class Stage:
    """One step of a fit. Under ``max_seconds`` it gets ``time_share`` of the time that is left."""

    task: Task
    description: str
    time_share: float = 1.0


@dataclass(frozen=True)
class Search:
    """How the dynamics and the constants are learned.

    With no candidate, family or program, the given dynamics stand and only constants are learned.

    Attributes:
        program: The user's own dynamics.
        candidates: Ready families, of which the best is taken if it explains the data.
        family: The ready family to take if no candidate does.
        on_tracks: Whether candidates are compared on held-back individuals, and not on snapshots.
        centred: Whether the snapshots' means are left to the bridge, so only their spread counts.
    """

    program: DynamicsProgram | None = None
    candidates: tuple[str, ...] = ()
    family: str | None = None
    on_tracks: bool = False
    centred: bool = False

    def describe(self) -> str:
        """Return this search as a sentence."""
        if self.candidates:
            data = "held-back tracks" if self.on_tracks else "the snapshots"
            otherwise = f", or else take {self.family}" if self.family else ""
            return f"Try the dynamics {', '.join(self.candidates)} on {data}{otherwise}."
        name = self.family or program_name(self.program)
        return f"Find the posterior under the dynamics {name!r}."


@dataclass(frozen=True, eq=False)
class Plan:
    """Every decision that a fit can take before it has learned anything.

    Attributes:
        families: The ready dynamics that were open to this plan.
        is_series: Whether the rows are readings of one path, which the fit then smooths.
        stores_paths: Whether the answer is the dynamics' own paths, for which no drift could stand.
            That is so for a series, for individuals with effects, and where there is no noise.
        decoder: The map from states to counts, if it is to be learned.
        parameters: Those of the likelihoods that are to be learned, in place.
        known: The posterior, if it was found before; otherwise a point mass.
        search: How to find it, if there is anything to learn.
        probes: What numerical probes of the model have found.
        estimator: The estimate of the likelihood of the rows that belong to no track, if the search
            needs one.
        rival: A bridge with memory through the same rows as if they were anonymous. It is taken
            if it keeps closer to where the individuals were, or foretells them better.
    """

    model: BridgeModel
    options: Options
    settings: Settings
    processes: int
    families: Sequence[str]
    is_series: bool
    stores_paths: bool
    decoder: Counts | None
    parameters: list[Tensor]
    known: Posterior
    search: Search | None
    probes: Probes
    estimator: Estimator | None
    rival: "Plan | None"

    @property
    def declares_start(self) -> bool:
        """Whether the dynamics say where paths begin."""
        return self.model.at_centres.initial is not None

    @property
    def guesses_states(self) -> bool:
        """Whether the states' scale has to be guessed from the rows, because an end is free."""
        is_simulated = self.stores_paths and self.declares_start
        is_simulated &= self.model.at_centres.diffusion is not None
        return bool(self.model.problem().free_ends) and not is_simulated

    @property
    def imitates_tracks(self) -> bool:
        """Whether the drifts imitate whole smoothed tracks, as no snapshot says more than those."""
        model = self.model
        is_all = sum(map(len, model.all_snapshots)) == sum(len(t.row_numbers) for t in model.tracks)
        is_sparse = not any(item.is_distribution for item in model.all_snapshots)
        return model.program is not None and is_all and is_sparse and self._has_free_ends

    @property
    def may_imitate_dynamics(self) -> bool:
        """Whether the dynamics say all about a population, so that they may need no correction."""
        model = self.model
        is_plain = self._has_free_ends and model.growth is None and not model.tracks
        return (
            self.declares_start and is_plain and all(s.is_distribution for s in model.all_snapshots)
        )

    @property
    def _has_free_ends(self) -> bool:
        return len(self.model.problem().free_ends) == 2

    @property
    def has_clones(self) -> bool:
        return self.model.declaration.clones is not None and not self.stores_paths

    @property
    def shows_a_population(self) -> bool:
        """Whether there are enough individuals to compare two fits by how they foretell them.

        A bridge through a few learns their routes by heart. It then foretells their own tracks
        well, and no others.
        """
        snapshots, tracks = self.model.all_snapshots, self.model.tracks
        anonymous = sum(map(len, snapshots)) - sum(len(item.row_numbers) for item in tracks)
        tracked = sum(len(item.owners.unique()) for item in tracks)
        return not tracks or tracked + anonymous / len(snapshots) >= FEWEST_TO_SPLIT

    @property
    def learns_growth(self) -> bool:
        return self.model.growth is not None and self.model.growth.known is None

    @property
    def tries_closed_form(self) -> bool:
        """Whether the warm start is in closed form, should the reference turn out linear."""
        model, options, growth = self.model, self.options, self.model.growth
        is_default = options.starts_warm and options.network is None and options.loss == "exact"
        has_known_rate = growth is not None and growth.known is not None
        is_anonymous = not (model.tracks or self.stores_paths)
        return is_default and is_anonymous and not has_known_rate and model.example.dim() <= 1

    @property
    def trains_drifts(self) -> bool:
        return not self.stores_paths or self.settings.iterations > 0

    def memory(self, *, assumed: bool) -> Tensor:
        """Return the memory's prior, which by default is finite if the diffusion is ``assumed``."""
        model = self.model
        if model.memory is not None:
            return model.memory
        forgets = assumed and can_mix(model.example)
        if not forgets:
            return as_memory(math.inf)
        return default_memory(model.grid.duration, is_wide=self.has_clones)

    def revised(self, **changes: object) -> "Plan":
        """Return the plan for another ``model``, or for other ``options`` or ``families``."""
        names = "model", "options", "processes", "families", "known"
        with warnings.catch_warnings(action="ignore"):  # which this plan has given
            return make_plan(**{name: getattr(self, name) for name in names} | changes)  # type: ignore[arg-type]

    @property
    def stages(self) -> list[Stage]:
        """The stages in order. This one list is both run and printed."""
        stages = []
        if self.decoder is not None:
            stages.append(Stage(Task.DECODER, "Learn the map from states to counts.", 0.2))
        if self.guesses_states:
            text = "Guess the states behind the rows, and their scale."
            stages.append(Stage(Task.GUESS_STATES, text, 0.2))
        if self.parameters and not self.is_series:  # whose parameters join its constants
            stages.append(Stage(Task.LIKELIHOODS, "Learn the likelihoods' parameters.", 0.2))
        if self.search is not None:
            share = 0.7 if self.stores_paths else 0.5
            stages.append(Stage(Task.CONSTANTS, self.search.describe(), share))
        if self.stores_paths:
            whose = "the series" if self.is_series else "a new individual"
            text = f"Draw a path of {whose} under each draw of the posterior."
            stages.append(Stage(Task.STORE_PATHS, text))
        elif self.model.problem().free_ends:
            stages.append(Stage(Task.FREE_ENDS, "Learn the free ends."))
        if (earlier := self.options.earlier) is not None and earlier.mixtures is not None:
            text = "Keep the earlier bridge's closed form, if the noise is the same."
            stages.append(Stage(Task.MIXTURES, text))
        elif self.tries_closed_form:
            text = "Fit the closed form between mixtures, if the reference is linear."
            stages.append(Stage(Task.MIXTURES, text))
        if self.learns_growth:
            text = "Learn the rate of growth, unless the closed form has given it."
            stages.append(Stage(Task.GROWTH, text, 0.3))
        stages.append(Stage(Task.DRIFTS, self._describe_training(), 0.85))
        if self.has_clones or any(item.are_states for item in self.model.tracks):
            text = f"Narrow any memory by the {'clones' if self.has_clones else 'tracks'}."
            stages.append(Stage(Task.MEMORY, text))
        if self.rival is not None:
            doubt = "a family was taken" if self.shows_a_population else "the paths stray"
            text = f"If {doubt}, also fit a bridge with memory, and keep the better of the two."
            stages.append(Stage(Task.RIVAL, text))
        return stages

    def describe(self) -> str:
        """Return the stages as numbered sentences, and then the probes and the estimators."""
        lines = [f"{k}. {stage.description}" for k, stage in enumerate(self.stages, 1)]
        if self.search is None or self.search.candidates:
            return "\n".join(lines)
        of_tracks = (
            Estimator.TRANSITIONS if item.are_states else Estimator.FILTER
            for item in self.model.tracks
        )
        used = dict.fromkeys(item.value for item in (*of_tracks, self.estimator) if item)
        if self.search.family is None:
            lines.append(f"Probes: {self.probes.describe()}")
        lines.append(f"Likelihood: from {' and '.join(used)}.")
        return "\n".join(lines)

    def _describe_training(self) -> str:
        settings = self.settings
        if not self.trains_drifts:
            return "Keep those paths as the answer, and train no drift."
        start = "begin from `initial_drift`"
        if settings.warm_start:
            start = f"{settings.warm_start_steps} steps of bridge matching"
            start += " if there is no closed form" * self.tries_closed_form
        return (
            f"Fit the drifts: {start}, then up to {settings.iterations} iterations of "
            f"{settings.steps} steps each way, with {settings.num_particles} particles."
        )


def make_plan(
    model: BridgeModel,
    options: Options,
    processes: int = 1,
    families: Sequence[str] = FAMILIES,
    known: Posterior | None = None,
) -> Plan:
    """Decide how to fit a model, or refuse it. Nothing is learned here."""
    require_fittable(model)
    if options.max_seconds is not None and processes > 1:
        raise ValueError(
            "`max_seconds` does not work with several processes on one model, which have to take "
            "the same steps. Set the budgets of steps instead."
        )
    problem, is_series = model.problem(), model.is_series
    probes = Probes.of(model)
    is_own_law = model.program is not None and (model.has_effects or probes.is_deterministic)
    stores_paths = is_series or (is_own_law and model.growth is None)
    known, earlier = known or Posterior(), options.earlier
    if earlier is not None and earlier.model is model and options.posterior is None:
        known = earlier.posterior
        options = replace(options, initial_drift=None) if stores_paths else options
    if stores_paths:
        _require_no_drift(model, options)
    if not is_series:
        _warn_of_rows_at_given_ends(model)

    decoder = decoder_of(problem)
    parameters = likelihood_parameters(problem) if options.learn_likelihood else []
    if options.learn_likelihood and not parameters and decoder is None:
        raise ValueError(
            "`learn_likelihood=True`, but no likelihood has a parameter. Use pyro.param, a "
            "module, or a ready likelihood with learn=True."
        )
    search = _search(model, options, families, is_series) if known.estimate.is_empty else None
    rival = None
    if search is not None and search.candidates and _may_have_memory(model, options, search):
        with warnings.catch_warnings(action="ignore"):  # of a model that is not the user's
            rival = make_plan(_anonymous(model), options, processes, families=())
    return Plan(
        model=model,
        options=options,
        settings=resolve(options, model, processes, stores_paths=stores_paths),
        processes=processes,
        families=families,
        is_series=is_series,
        stores_paths=stores_paths,
        decoder=decoder,
        parameters=parameters,
        known=known,
        search=search,
        probes=probes,
        estimator=None if search is None else estimators.of_anonymous_rows(model, probes),
        rival=rival,
    )


def _search(
    model: BridgeModel, options: Options, families: Sequence[str], is_series: bool
) -> Search | None:
    """Return how to learn the dynamics and the constants, unless there is nothing to learn."""
    dynamics, earlier = model.dynamics, options.earlier
    if dynamics is None and model.reference_is_open and earlier is not None:
        before = earlier.posterior  # whose dynamics are learned again, and no others are tried
        dynamics, families = before.name if before.estimate.family else before.program, ()
    if callable(dynamics):
        return Search(program=dynamics)
    has_constants = model.prior is not None
    if not model.reference_is_open:
        return Search() if is_series or has_constants else None
    if not (dynamics or families or is_series or has_constants):
        return None

    windows = in_windows(model.problem())
    is_plentiful = all(item.is_distribution for item in windows.all_snapshots)
    is_small = model.example.numel() <= _CHOSEN_UP_TO
    intervals = len(windows.known_indices) - 1
    if (
        dynamics == "brownian"
        and is_plentiful
        and intervals
        and not (model.tracks or has_constants)
    ):
        return Search(candidates=("brownian",), centred=True)
    if dynamics or is_series:
        return Search(family=dynamics or "brownian")
    if model.tracks and is_small:
        return Search(candidates=FAMILIES, on_tracks=True)
    # Clouds behind a likelihood are smoothed by the reference, which a network would learn.
    names = [name for name in families if windows.sees_states or name != "neural"]
    names = [n for n in names if is_plentiful and is_small and intervals >= FEWEST_INTERVALS[n]]
    if has_constants:
        return Search(candidates=tuple(names), family="linear")
    return Search(candidates=tuple(names)) if names else None


def _may_have_memory(model: BridgeModel, options: Options, search: Search) -> bool:
    """Whether clones or tracks of states could favour a bridge with memory over a family."""
    is_open = model.prior is None and model.memory is None and options.starts_warm
    if search.on_tracks:
        is_plentiful = any(s.is_distribution for s in in_windows(model.problem()).all_snapshots)
        return is_open and is_plentiful and any(item.are_states for item in model.tracks)
    return is_open and model.dynamics is None and model.declaration.clones is not None


def _anonymous(model: BridgeModel) -> BridgeModel:
    """Return the model that takes no row as tracked."""
    observations = list(map(copy.copy, model.observations))
    for item in observations:
        item.individuals = None
    return redeclare(model, observations=observations)


def _require_no_drift(model: BridgeModel, options: Options) -> None:
    """Refuse what only a learned drift could honour, for a fit that stores its paths."""
    if model.memory is not None and model.memory.isfinite().any():
        raise ValueError(NO_MEMORY)
    if not options.starts_warm:
        raise ValueError(
            "For one series, with each_individual(), or with no noise, paths follow the dynamics "
            "themselves, so there is no drift to start from. Drop `initial_drift` and `warm_start`."
        )


def _warn_of_rows_at_given_ends(model: BridgeModel) -> None:
    tracked = {tracks.readings.name for tracks in model.tracks}
    observed = {item.index for item in model.all_snapshots if item.name not in tracked}
    if observed & {0, model.grid.num_steps} - set(model.problem().free_ends):
        warnings.warn(
            "The bridge does not use observations at the two ends of `time_span`, where `initial` "
            "and `terminal` fix the distribution. Pass isb.Free(...) to learn an end from them.",
            stacklevel=5,
        )
