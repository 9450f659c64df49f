"""The plan of a fit: every decision that depends on the kind of model, and the list of stages."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from torch import Tensor

from pyro_isb._support.dimensions import MODERATE_DIMENSIONS
from pyro_isb.equation.dynamics import FAMILIES, DynamicsProgram
from pyro_isb.learning.choice import FEWEST_INTERVALS
from pyro_isb.learning.decoder import decoder_of
from pyro_isb.learning.likelihoods import likelihood_parameters
from pyro_isb.likelihoods import Counts
from pyro_isb.model.bridge_model import BridgeModel, redeclare
from pyro_isb.model.memory import NO_MEMORY, as_memory, default_memory, suits_gaussian_mixture
from pyro_isb.model.posterior import Posterior, program_name
from pyro_isb.model.windows import in_windows
from pyro_isb.training import estimators
from pyro_isb.training.estimators import Estimator, Probes
from pyro_isb.training.joinable import require_fittable
from pyro_isb.training.options import Options
from pyro_isb.training.scoring import FEWEST_TO_SPLIT
from pyro_isb.training.settings import Settings, resolve


class Task(Enum):
    """The kind of a stage of a fit. ``training/run.py`` maps each kind to its function."""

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
    """Which dynamics to fit, or to choose among, when the constants are learned.

    With no candidate, family or program, the given drift and diffusion are kept, and only the other
    constants are learned.

    Attributes:
        program: The user's own dynamics.
        candidates: Names of built-in families, of which the best is taken if it explains the data.
        family: The built-in family to take if no candidate does.
        on_tracks: Whether candidates are compared on held-back individuals, and not on snapshots.
        centred: Whether each snapshot's mean is subtracted, so that only its spread is fitted.
    """

    program: DynamicsProgram | None = None
    candidates: tuple[str, ...] = ()
    family: str | None = None
    on_tracks: bool = False
    centred: bool = False

    def describe(self) -> str:
        """Return a sentence for the printed plan that names the dynamics to be tried or fitted."""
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
        model: The model to fit.
        options: The caller's options.
        settings: The same options with their defaults filled in.
        processes: The number of ranks that share the fit.
        families: The names of the built-in dynamics that may be tried.
        is_series: Whether the rows are readings of one path, which the fit then smooths.
        stores_paths: Whether the result is stored paths of the dynamics, and not a trained drift.
            That is so for a series, for individuals with random effects, and with no noise.
        decoder: The ``Counts`` likelihood, if its map from states to counts is to be learned.
        parameters: The likelihoods' parameters that are to be learned, in place.
        known: The posterior of the constants from an earlier fit; otherwise a point mass.
        search: How to learn the dynamics and the constants; ``None`` if there is nothing to learn.
        probes: The results of the numerical tests for noise and linearity.
        estimator: The likelihood estimator for the rows in no track, if ``search`` needs one.
        rival: The plan of an alternative fit: a bridge with finite memory that ignores the
            individuals' labels. It wins if more of its paths stay within the range of the tracks,
            or if it predicts their increments better.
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
        """Whether the dynamics program declares the initial distribution."""
        return self.model.at_centres.initial is not None

    @property
    def guesses_states(self) -> bool:
        """Whether the fit must estimate rough states and their scale, because an end is learned.

        That is skipped if the result is simulated from dynamics that declare both their initial
        distribution and their diffusion.
        """
        is_simulated = self.stores_paths and self.declares_start
        is_simulated &= self.model.at_centres.diffusion is not None
        return bool(self.model.problem().free_ends) and not is_simulated

    @property
    def imitates_tracks(self) -> bool:
        """Whether the warm start regresses on whole smoothed tracks, and not on reference bridges.

        That takes declared dynamics, two free ends, every row in a track, and no snapshot large
        enough to be matched as a distribution.
        """
        model = self.model
        is_all = sum(map(len, model.all_snapshots)) == sum(len(t.row_numbers) for t in model.tracks)
        is_sparse = not any(item.is_large_sample for item in model.all_snapshots)
        return model.program is not None and is_all and is_sparse and self._has_free_ends

    @property
    def may_imitate_dynamics(self) -> bool:
        """Whether the warm start may regress on simulations of the dynamics, if those fit the rows.

        That takes a declared start, two free ends, no growth or tracks, and only snapshots that are
        large enough to be matched as distributions.
        """
        model = self.model
        is_plain = self._has_free_ends and model.growth is None and not model.tracks
        return (
            self.declares_start and is_plain and all(s.is_large_sample for s in model.all_snapshots)
        )

    @property
    def _has_free_ends(self) -> bool:
        """Whether both the initial and the terminal distribution are learned."""
        return len(self.model.problem().free_ends) == 2

    @property
    def has_clones(self) -> bool:
        """Whether the rows have clone labels (cell lineages), and the result is a trained bridge.

        Related cells then inform the memory, the relaxation time of a state within its cluster.
        """
        return self.model.declaration.clones is not None and not self.stores_paths

    @property
    def has_enough_individuals(self) -> bool:
        """Whether there are enough individuals to compare two fits by their predictive likelihood.

        That takes ``FEWEST_TO_SPLIT`` of them, counting the tracked ones and the mean number of
        untracked rows in a snapshot; with no tracks it always holds. A bridge through fewer
        overfits: it predicts their tracks well, and no others.
        """
        snapshots, tracks = self.model.all_snapshots, self.model.tracks
        anonymous = sum(map(len, snapshots)) - sum(len(item.row_numbers) for item in tracks)
        tracked = sum(len(item.owners.unique()) for item in tracks)
        return not tracks or tracked + anonymous / len(snapshots) >= FEWEST_TO_SPLIT

    @property
    def learns_growth(self) -> bool:
        """Whether the model has growth whose rate is not given."""
        return self.model.growth is not None and self.model.growth.known is None

    @property
    def tries_closed_form(self) -> bool:
        """Whether to try the closed-form bridge between Gaussian mixtures as the warm start.

        That takes the default network and loss, scalar or vector states, and no tracks, stored
        paths or known growth rate. It is used only if the reference then turns out to be linear.
        """
        model, options, growth = self.model, self.options, self.model.growth
        is_default = options.starts_warm and options.network is None and options.loss == "exact"
        has_known_rate = growth is not None and growth.known is not None
        is_anonymous = not (model.tracks or self.stores_paths)
        return is_default and is_anonymous and not has_known_rate and model.example.dim() <= 1

    @property
    def trains_drifts(self) -> bool:
        """Whether any drift is trained.

        It is false only if the result is stored paths of the dynamics, and ``iterations`` is 0.
        """
        return not self.stores_paths or self.settings.iterations > 0

    def memory(self, *, assumed: bool) -> Tensor:
        """Return prior draws ``[DRAWS]`` of the memory: a state's relaxation time in its cluster.

        The model's own prior is used if it has one. The default is log-uniform if the diffusion is
        ``assumed`` (neither given nor learned) and a Gaussian mixture can describe the states, and
        otherwise infinite.
        """
        model = self.model
        if model.memory is not None:
            return model.memory
        has_finite_memory = assumed and suits_gaussian_mixture(model.example)
        if not has_finite_memory:
            return as_memory(math.inf)
        return default_memory(model.grid.duration, is_wide=self.has_clones)

    def revised(self, **changes: object) -> "Plan":
        """Return a new plan with ``changes`` to :func:`make_plan`'s arguments, without warnings."""
        names = "model", "options", "processes", "families", "known"
        with warnings.catch_warnings(action="ignore"):  # making this plan has raised them
            return make_plan(**{name: getattr(self, name) for name in names} | changes)  # type: ignore[arg-type]

    @property
    def stages(self) -> list[Stage]:
        """The stages of the fit in order, which are both run and printed from this list."""
        stages = []
        if self.decoder is not None:
            stages.append(Stage(Task.DECODER, "Learn the map from states to counts.", 0.2))
        if self.guesses_states:
            text = "Guess the states behind the rows, and their scale."
            stages.append(Stage(Task.GUESS_STATES, text, 0.2))
        if self.parameters and not self.is_series:  # a series learns them with its constants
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
            doubt = "a family was taken" if self.has_enough_individuals else "the paths stray"
            text = f"If {doubt}, also fit a bridge with memory, and keep the better of the two."
            stages.append(Stage(Task.RIVAL, text))
        return stages

    def describe(self) -> str:
        """Return the stages as numbered sentences, for printing.

        If constants are learned under dynamics that are already chosen, the likelihood estimators
        follow. Unless those dynamics are a built-in family, so do the results of the tests for
        noise and linearity.
        """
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
        """Return the printed plan's sentence on how the drifts are trained, with the budgets."""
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
    """Decide how to fit a model, or raise if it cannot be fitted. Nothing is learned here.

    Args:
        model: The model to fit.
        options: The caller's options.
        processes: The number of ranks that share the fit.
        families: The names of the built-in dynamics that may be tried.
        known: A posterior of the constants to use, instead of learning one.
    """
    require_fittable(model)
    if options.max_seconds is not None and processes > 1:
        raise ValueError(
            "`max_seconds` does not work with several processes on one model, which have to take "
            "the same steps. Set the budgets of steps instead."
        )
    problem, is_series = model.problem(), model.is_series
    probes = Probes.of(model)
    needs_own_paths = model.program is not None and (model.has_effects or probes.is_deterministic)
    stores_paths = is_series or (needs_own_paths and model.growth is None)
    known = known or Posterior()
    earlier = options.earlier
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
        with warnings.catch_warnings(action="ignore"):  # they concern a derived model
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
    """Return which dynamics to fit or to compare, or ``None`` if there is nothing to learn.

    ``families`` names the built-in dynamics that may be tried. ``is_series`` says that the rows are
    readings of one path. A model that leaves its dynamics open takes those of an earlier fit from
    which it starts.
    """
    dynamics, earlier = model.dynamics, options.earlier
    if dynamics is None and model.reference_is_open and earlier is not None:
        before = earlier.posterior  # refit the earlier fit's dynamics, and try no others
        dynamics = before.name if before.estimate.family else before.program
        families = ()
    if callable(dynamics):
        return Search(program=dynamics)
    has_constants = model.prior is not None
    if not model.reference_is_open:
        return Search() if is_series or has_constants else None
    if not (dynamics or families or is_series or has_constants):
        return None

    windows = in_windows(model.problem())
    is_plentiful = all(item.is_large_sample for item in windows.all_snapshots)
    is_small = model.example.numel() <= MODERATE_DIMENSIONS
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
    # Inferred clouds are biased towards the reference, and a network would learn that bias.
    names = [name for name in families if windows.sees_states or name != "neural"]
    names = [n for n in names if is_plentiful and is_small and intervals >= FEWEST_INTERVALS[n]]
    if has_constants:
        return Search(candidates=tuple(names), family="linear")
    return Search(candidates=tuple(names)) if names else None


def _may_have_memory(model: BridgeModel, options: Options, search: Search) -> bool:
    """Whether to plan a bridge with finite memory as an alternative to a built-in family.

    In such a bridge, Langevin moves mix the paths within each cluster of states. It requires a warm
    start, a model with no constants and no ``memory`` of its own, and observed transitions to
    compare the two fits on: clones, or tracks of exact states with a large snapshot.
    """
    is_open = model.prior is None and model.memory is None and options.starts_warm
    if search.on_tracks:
        is_plentiful = any(s.is_large_sample for s in in_windows(model.problem()).all_snapshots)
        return is_open and is_plentiful and any(item.are_states for item in model.tracks)
    return is_open and model.dynamics is None and model.declaration.clones is not None


def _anonymous(model: BridgeModel) -> BridgeModel:
    """Return a copy of the model without the individuals' labels, so that it has no tracks."""
    observations = list(map(copy.copy, model.observations))
    for item in observations:
        item.individuals = None
    return redeclare(model, observations=observations)


def _require_no_drift(model: BridgeModel, options: Options) -> None:
    """Raise if the model or the options need a trained drift, in a fit that only stores paths.

    A finite ``memory`` needs one, as do ``initial_drift`` and ``warm_start=False``.
    """
    if model.memory is not None and model.memory.isfinite().any():
        raise ValueError(NO_MEMORY)
    if not options.starts_warm:
        raise ValueError(
            "For one series, with each_individual(), or with no noise, paths follow the dynamics "
            "themselves, so there is no drift to start from. Drop `initial_drift` and `warm_start`."
        )


def _warn_of_rows_at_given_ends(model: BridgeModel) -> None:
    """Warn if untracked rows lie at an end whose distribution is given, as they are ignored."""
    tracked = {tracks.readings.name for tracks in model.tracks}
    observed = {item.index for item in model.all_snapshots if item.name not in tracked}
    if observed & model.problem().given_ends:
        warnings.warn(
            "The bridge does not use observations at the two ends of `time_span`, where `initial` "
            "and `terminal` fix the distribution. Pass isb.Free(...) to learn an end from them.",
            stacklevel=5,
        )
