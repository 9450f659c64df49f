"""The fitted bridge: the public face of a fit. Each method checks its arguments, and passes on."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from torch import Tensor

from pyro_isb._support.arrays import as_times, require_count
from pyro_isb.analysis import annotation, drivers, fates, individuals, observed, transitions, trends
from pyro_isb.analysis.cells import Reading
from pyro_isb.diagnostics.summary import summarise
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.prior import BridgePrior
from pyro_isb.fitted.requests import as_states, is_forward, path_count, states_at_times
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.observations import Observations
from pyro_isb.model.process import Process
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.filter import ParticleFilter
from pyro_isb.smc.result import FilterResult
from pyro_isb.storage import bridge_file


class Bridge:
    """A learned SDE in both directions. :func:`fit` and :func:`load` make one.

    Calling it runs the forward SDE as a Pyro program, with the sites ``x_0``, ``x_1``, ... States
    and times, in and out, are in your own units. ``*event`` is the shape of one state.

    Attributes:
        model: The :class:`BridgeModel` that was fitted.
        history: What training recorded, as a :class:`~pyro_isb.history.History`.
        settings: Every option of the fit, with the ``dynamics``, ``diffusion``,
            ``observation_noise``, ``epsilon`` and ``spread`` that were chosen from the data.

    Example:
        >>> bridge = isb.fit(model, seed=0)
        >>> bridge.state_names
        ('pc1', 'pc2')
    """

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.model = fitted, fitted.model
        self.history, self.settings = fitted.history, fitted.settings
        drifts: Any = fitted.drifts or (None, None)
        self.forward_drift, self.backward_drift = drifts
        self._space = fitted.model.space  # in which states are given back

    @property
    def times(self) -> Tensor:
        """The grid times, in float64."""
        return self.model.times

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The name of each coordinate, if the model has them."""
        return self.model.state_names

    @property
    def posterior(self) -> dict[str, Tensor]:
        """Draws ``[num_draws, ...]`` of each constant and deterministic site, by name.

        Those of the ``memory`` are among them, unless it is infinite.
        """
        return {name: values.clone() for name, values in self.fitted.draws.items()}

    @property
    def effects(self) -> dict[str, Tensor]:
        """Draws ``[num_draws, num_individuals, ...]`` of each site in ``each_individual()``.

        They belong to the draws of :attr:`posterior`, and to the labels in :attr:`individuals`.
        """
        return {k: values.clone() for k, values in self.fitted.posterior.estimate.effects.items()}

    @property
    def individuals(self) -> list[Any]:
        """The labels of the individuals that were seen at two times or more, in order."""
        return self.fitted.individuals

    @property
    def log_evidence(self) -> float | None:
        """The log probability of the observations under the whole model, priors included.

        It is ``None`` where rows are states, or where there were no constants to learn.
        """
        return self.fitted.posterior.estimate.log_evidence

    def unwrapped(self) -> "Bridge":
        """Return this bridge with longitudes that run on past 180 degrees, for means and lines.

        Example:
            >>> paths = bridge.unwrapped().sample(10)
        """
        other = copy.copy(self)
        vars(other)["_space"] = self._space.seamless
        return other

    def __call__(self) -> Tensor:
        return self.process()()

    def process(self, direction: str = "forward", *, memory: Any = None) -> Process:
        """Return the paths of :meth:`sample` as a Pyro program, whose ``kernel`` has their noise.

        Args:
            direction: ``"forward"`` or ``"backward"``.
            memory: Another value or prior than the model's.

        Example:
            >>> trace = pyro.poutine.trace(bridge.process("backward")).get_trace()
        """
        forward, draws = is_forward(direction), self.fitted.memory_or(memory)
        process = self.fitted.law.process(forward=forward, memory=draws)
        return replace(process, space=self._space.seamless)

    def sample(
        self,
        num_samples: int | None = None,
        *,
        times: Any = None,
        start: Any = None,
        start_time: float | None = None,
        direction: str = "forward",
        weights: bool = False,
        memory: Any = None,
        seed: int | None = None,
    ) -> Any:
        """Draw paths ``[num_times, num_samples, *event]`` of the learned SDE, with no filtering.

        Each path has its own draw of the constants. For a series and no ``start``, they are its
        smoothed paths. With individual effects, or with no noise, they are new individuals. The fit
        stores 1,000 such paths, so more samples repeat them; from a ``start`` they follow the
        dynamics, as a :meth:`forecast` does.

        Args:
            num_samples: How many paths: by default 1,000, or one per row of ``start``.
            times: Any times, in any order; by default the grid times on the way, increasing.
            start: Points ``[n, *event]`` to continue, used in turn; by default draws from the end.
            start_time: When ``start`` holds; by default the end from which paths set out.
            direction: ``"backward"`` runs from later times to earlier ones.
            weights: Also return each path's expected descendants, ``[num_times, num_samples]``.
            memory: Another value or prior than the model's. Each path has its own draw.
            seed: Fixes the draws.

        Example:
            >>> bridge.sample(100, times=[0.5, 2.0], seed=0).shape
            torch.Size([2, 100, 2])
            >>> futures = bridge.sample(50, start=[[1.0, 0.5]], start_time=1.0)
        """
        points = None if start is None else as_states(self.model, start, "start")
        if points is not None:
            begin = (
                self.model.time_span[direction == "backward"] if start_time is None else start_time
            )
            points = self.model.space.inward(points, as_times(begin, "start_time")[0])
        states, log_weights = self.fitted.paths(
            path_count(num_samples, points),
            times,
            weighted=weights,
            forward=is_forward(direction),
            start=points,
            start_time=start_time,
            memory=memory,
            seed=seed,
        )
        paths = self._space.outward(states)
        return (paths, log_weights.exp()) if weights else paths

    def population(
        self,
        num_samples: int = 1000,
        *,
        times: Any = None,
        direction: str = "forward",
        memory: Any = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draw snapshots ``[num_times, num_samples, *event]``, as an experiment would see them.

        Under growth, :meth:`sample` follows the individuals of the start, while these points stand
        for all their descendants. They are then not paths.

        Args:
            num_samples: Points at each time.
            times: By default every time of the grid.
            direction: ``"backward"`` runs from the last time to earlier ones.
            memory: Another value or prior than the model's. It changes no snapshot, only how they
                are linked, and ``math.inf`` is the quickest to draw.
            seed: Fixes the draws.

        Example:
            >>> bridge.population(100, times=[1.5]).shape
            torch.Size([1, 100, 2])
        """
        count, forward = require_count(num_samples, "num_samples"), is_forward(direction)
        clouds = self.fitted.population(count, times, forward=forward, memory=memory, seed=seed)
        return self._space.outward(clouds)

    def growth(self, x: Any, t: Any, *, intervals: bool = False) -> Tensor:
        """Return births less deaths ``[*batch]``, per individual and unit of time.

        Args:
            x: States ``[*batch, *event]``.
            t: One time, or one for each state.
            intervals: Return ``[3, *batch]`` instead: the rate, and the low and the high end of
                its 90% interval. That covers other groupings of the cells, and their sampling.

        Example:
            >>> bridge.growth([[1.0, 0.5]], 1.0)  # this model has no growth
            tensor([0.])
        """
        if intervals and self.model.growth is not None and not self.fitted.has_growth_intervals:
            raise ValueError(
                "`intervals=True` needs a rate that was learned in closed form, by the default "
                "warm start. This one is declared, or a network's. Drop `intervals`."
            )
        rates = self.fitted.growth(*states_at_times(self.model, x, t), intervals=intervals)
        batch = np.shape(x)[: np.ndim(x) - len(self.model.event_shape)]
        return rates.reshape((*rates.shape[:-1], *batch))

    def drift(self, x: Any, t: Any, *, direction: str = "forward") -> Tensor:
        """Return the learned velocity, shaped like ``x``, per unit of time travelled.

        It is the mean over the paths of :meth:`sample` that pass there, apart from their mixing.

        Args:
            x: States ``[*batch, *event]``.
            t: One time, or one for each state.
            direction: ``"backward"`` gives the drift that retraces the paths.

        Example:
            >>> bridge.drift([[1.0, 0.5]], 1.0).shape
            torch.Size([1, 2])
        """
        forward = is_forward(direction)
        velocity = self.fitted.law.velocity(*states_at_times(self.model, x, t), forward=forward)
        return velocity.reshape(
            *np.shape(x)[: np.ndim(x) - len(self.model.event_shape)], *velocity.shape[1:]
        )

    def as_model(
        self,
        observations: Observations | Iterable[Observations] = (),
        *,
        initial: Any = None,
        memory: Any = None,
    ) -> BridgeModel:
        """Return a model with this bridge as the prior for one new individual.

        Args:
            observations: That individual's readings, pooled by ``Product`` unless they name a
                rule.
            initial: Its start, if that is known: states ``[n, *event]`` or a distribution.
            memory: Another value or prior than the model's.

        Example:
            >>> own = bridge.as_model(readings, initial=[[0.0, 0.0]])
            >>> result = isb.ParticleFilter(own, num_particles=100).run(seed=0)
        """
        return BridgePrior(self.fitted, observations, initial, self.fitted.memory_or(memory))

    def filter(
        self,
        observations: Observations | Iterable[Observations],
        *,
        memory: Any = None,
        seed: int | None = None,
        num_particles: int = 1000,
        resampler: Callable[[Tensor, Tensor], Tensor] | None = None,
        direction: str = "forward",
        proposal: str = "bootstrap",
        ess_threshold: float = 1.0,
        noise_factor: float | Callable[[Snapshot], float] = 1.0,
        min_ess: float = 0.0,
        keep: int | None = None,
    ) -> FilterResult:
        """Filter one new individual, with this bridge as the prior.

        The prior is the paths of :meth:`sample`, with their memory and growth. The arguments from
        ``num_particles`` on are those of :class:`ParticleFilter`.

        Args:
            observations: That individual's readings.
            memory: Another value or prior than the model's.
            seed: Fixes the draws.

        Example:
            >>> paths = bridge.filter(readings, num_particles=100, seed=0).smooth(20)
            >>> paths.shape[1:]
            torch.Size([20, 2])
        """
        return ParticleFilter(
            self.as_model(observations, memory=memory),
            num_particles=num_particles,
            resampler=resampler,
            direction=direction,
            proposal=proposal,
            ess_threshold=ess_threshold,
            noise_factor=noise_factor,
            min_ess=min_ess,
            keep=keep,
        ).run(seed)

    def forecast(
        self,
        num_samples: int | None = None,
        *,
        times: Any,
        start: Any = None,
        start_time: float | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draw paths past the last time, under the learned dynamics and their uncertainty.

        Paths that the fit stores go on as :meth:`sample` gives them for the same number and seed.
        Under growth and with no ``start``, each time's points are equally weighted, as in
        :meth:`population`, and are not paths.

        Args:
            num_samples: How many paths: by default 1,000, or one per row of ``start``.
            times: Any times from ``start_time`` on.
            start: Points ``[n, *event]`` to continue, used in turn; by default the population.
            start_time: When paths set out; by default the last time. From then on they follow the
                dynamics alone, and no snapshot corrects them.
            seed: Fixes the draws.

        Returns:
            Paths ``[num_times, num_samples, *event]``.

        Example:
            >>> bridge.forecast(100, times=[3.0, 4.0], seed=0).shape
            torch.Size([2, 100, 2])
        """
        points = None if start is None else as_states(self.model, start, "start")
        count = path_count(num_samples, points)
        return self._space.outward(self.fitted.forecast(count, times, points, start_time, seed))

    def predict(
        self,
        num_samples: int = 1000,
        *,
        times: Any,
        seed: int | None = None,
        name: str | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw observations ``[num_times, num_samples, *obs_event]`` along unfiltered paths.

        Each path is seen under its own draw of the likelihood's constants.

        Args:
            num_samples: How many paths.
            times: Any times within the span.
            seed: Fixes the draws. The states behind them are ``bridge.sample`` with the same
                seed.
            name: Which ``Observations``, if there are several.
            covariates: One value for all the draws. By default each covariate is drawn from the
                rows of the nearest observed time.

        Example:
            >>> bridge.predict(100, times=[1.0], seed=0).shape
            torch.Size([1, 100, 2])
        """
        return observed.predict(
            self.fitted,
            self._space,
            num_samples,
            times=times,
            seed=seed,
            name=name,
            covariates=covariates,
        )

    def states_of(
        self, observations: Observations, *, num_samples: int = 4000, seed: int = 0
    ) -> Tensor:
        """Return each row's posterior mean state ``[m, *event]``, with the bridge as the prior.

        A row is weighed against ``num_samples`` paths. Where it is too sharp for that, its
        posterior mode stands in for the mean. Under a `support` or `transform`, the mean is taken
        on the fit's scale. One individual's readings (``Product``) are smoothed together.

        Args:
            observations: The ``m`` rows, with their times.
            num_samples: Paths against which a row is weighed.
            seed: Fixes the paths.

        Example:
            >>> bridge.states_of(readings).shape
            torch.Size([2, 2])
        """
        states = observed.states_of(self.fitted, observations, num_samples=num_samples, seed=seed)
        return self._space.outward(states)

    def fates(
        self,
        start: Any,
        start_time: float,
        *,
        states: Any,
        labels: Any,
        time: float | None = None,
        num_samples: int = 200,
        memory: Any = None,
        seed: int | None = 0,
    ) -> Any:
        """Return, for each start, the share of its descendants that end among each label's states.

        From 20 ``states`` on, the labels are scaled so that the whole population has their shares.

        Args:
            start: States ``[n, *event]``.
            start_time: When they hold.
            states: Labelled states ``[m, *event]``, as a rule the rows of ``time``.
            labels: One for each of those. Those that are missing count as ``"unlabelled"``.
            time: When to look; by default the last time. An earlier one gives the ancestors.
            num_samples: Paths from each start.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.

        Returns:
            A data frame with a row for each start, and a column for each label. Under growth it
            has one for ``"dies"`` too, if a start leaves almost no descendants.

        Example:
            >>> last = cells[cells.day == 2]
            >>> ends = {"states": last[["pc1", "pc2"]], "labels": last.type}
            >>> list(bridge.fates([[0.0, 0.0]], 0.0, **ends).columns)
            ['high', 'low']
        """
        return fates.fates(
            self.fitted, start, start_time, states, labels, time, num_samples, memory, seed
        )

    def transitions(
        self,
        data: Any,
        *,
        label: str,
        start_time: float | None = None,
        end_time: float | None = None,
        of: str = "descendants",
        intervals: bool = False,
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[Reading],
    ) -> Any:
        """Return a table from the labels at one time (rows) to those at a later one (columns).

        Args:
            data: AnnData, a data frame or a path, read as the fit's data were.
            label: The column of labels. Missing ones count as ``"unlabelled"``.
            start_time: A time of the data; by default the first.
            end_time: Likewise; by default the last.
            of: ``"descendants"``: each row sums to one, with a column ``"dies"`` if cells leave far
                fewer than the population's mean. ``"ancestors"``: each column does.
                ``"population"``: shares of the later population, which sum to one in all.
            intervals: Return a long table instead: ``from``, ``to``, ``share``, the 90% interval
                from ``low`` to ``high``, and the ``cells`` of the first label. The interval
                covers the sampling of the cells at both times, the memory, other fits of the same
                cells, and both growth and conversion where the snapshots cannot tell them apart.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            reading: For the reader, such as ``time`` and ``basis``.

        Example:
            >>> list(bridge.transitions(adata, label="type", intervals=True).columns)
            ['from', 'to', 'share', 'low', 'high', 'cells']
        """
        return transitions.transitions(
            self.fitted,
            data,
            label,
            start_time,
            end_time,
            of,
            intervals,
            memory,
            seed,
            dict(reading),
        )

    def drivers(
        self,
        data: Any,
        *,
        label: str,
        among: Any = None,
        layer: str | None = None,
        end_time: float | None = None,
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[Reading],
    ) -> Any:
        """Return each gene's correlation with each fate's probability, within each time.

        The long table has ``fate``, ``gene``, ``correlation``, and its 90% interval from ``low``
        to ``high``. It is sorted within each fate. These are associations, and no proof of a cause.

        Args:
            data: AnnData, a data frame or a path, read as the fit's data were. Its variables or
                numeric columns are the genes, and need not be coordinates of the fit.
            label: The column of cell types. Fates are the types at ``end_time``.
            among: The cells that count, of those before ``end_time``: labels, or a mask of the
                rows. Without the committed cells, early genes rank above the mature markers.
            layer: The genes of AnnData: a layer or ``"raw"``; by default ``X``. Raw counts are
                normalised, with a note.
            end_time: The time of the data whose labels are the fates; by default the last.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            reading: For the reader, such as ``time``, or ``replicate``.

        Example:
            >>> bridge.drivers(cells, label="type").columns.tolist()
            ['fate', 'gene', 'correlation', 'low', 'high']
        """
        return drivers.drivers(
            self.fitted, data, label, among, layer, end_time, memory, seed, dict(reading)
        )

    def trends(
        self,
        data: Any,
        genes: Any,
        *,
        label: str,
        times: Any = None,
        layer: str | None = None,
        end_time: float | None = None,
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[Reading],
    ) -> Any:
        """Return genes' means over time, among the ancestors of each fate.

        The long table has ``fate``, ``gene``, ``time``, ``mean``, and its 90% interval from
        ``low`` to ``high``. A cell counts as much as it has descendants with that fate.

        Args:
            data: As for :meth:`drivers`, like ``label``.
            genes: One name, or several.
            times: Any up to ``end_time``; by default the data's. Between those the means are
                interpolated, with no overshoot.
            layer: The genes of AnnData: a layer or ``"raw"``; by default ``X``. Raw counts are
                normalised, with a note.
            end_time: The time of the data whose labels are the fates; by default the last.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            reading: For the reader, such as ``time``, or ``replicate``.

        Example:
            >>> len(bridge.trends(cells, "pc2", label="type", times=[0.5, 1.5]))
            4
        """
        return trends.trends(
            self.fitted, data, genes, label, times, layer, end_time, memory, seed, dict(reading)
        )

    def paths_of(
        self, individual: Any, num_samples: int = 100, *, times: Any = None, seed: int | None = None
    ) -> Tensor:
        """Draw paths ``[num_times, num_samples, *event]`` of a tracked individual.

        They are the fitted paths given that individual's own readings, each under its own draw
        of the constants.

        Args:
            individual: Its label, one of :attr:`individuals`.
            num_samples: How many paths.
            times: Any times within the span; by default those of the grid.
            seed: Fixes the draws.

        Example:
            >>> tracks = isb.BridgeModel.from_table(fixes, time="day", individual="animal")
            >>> isb.fit(tracks, seed=0).paths_of("a", 20).shape[1:]
            torch.Size([20, 2])
        """
        return self._space.outward(
            individuals.paths_of(self.fitted, individual, num_samples, times, seed)
        )

    def annotate(
        self,
        adata: Any,
        *,
        label: str | None = None,
        end_time: float | None = None,
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[Reading],
    ) -> None:
        """Write each cell's velocity, growth and fates into ``adata``, in place.

        Args:
            adata: AnnData, read as the fit's data were.
            label: The column of cell types. Fates are shares of the types at ``end_time``.
            end_time: A time of the data; by default the last. Later cells get no fates.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            reading: For the reader, such as ``time`` and ``basis``.

        Example:
            >>> bridge.annotate(adata, label="type")
            >>> adata.obsm["velocity_pca"].shape, list(adata.obsm["fate_probabilities"])
            ((240, 2), ['high', 'low'])
        """
        annotation.annotate([(self.fitted, dict(reading))], adata, label, end_time, memory, seed)

    def couplings(
        self, adata: Any, *, memory: Any = None, seed: int | None = 0, **reading: Unpack[Reading]
    ) -> Any:
        """Return a sparse coupling from the cells of each time to those of the next.

        Each is AnnData, keyed by the two times as ``adata.obs`` spells them, and sums to one.
        That is the ``couplings`` of CellRank's ``RealTimeKernel``, which needs the time column to
        be categorical, so it is made so.

        Args:
            adata: AnnData, read as the fit's data were.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            reading: For the reader, such as ``time`` and ``basis``.

        Example:
            >>> bridge.couplings(adata)[0, 1].shape
            (80, 80)
        """
        return annotation.couplings(self.fitted, adata, memory, seed, dict(reading))

    def to_arviz(
        self, *, num_samples: int = 1000, times: Any = None, seed: int = 0, path: Path | None = None
    ) -> Any:
        """Export the constants, the paths, predictions, the data and the training record to ArviZ.

        The constants' chains are separate samples, so R-hat checks them. Only a series has a
        ``log_likelihood`` group: other paths are not a posterior given the rows, so ``az.loo``
        would mislead. Use :func:`compare` on held-out rows.

        Args:
            num_samples: Draws in all four chains together.
            times: Those of the paths; by default every time of the grid.
            seed: Fixes the draws.
            path: Write the command's small NetCDF file there instead, and return nothing.
                ``num_samples``, ``times`` and ``seed`` are then ignored.

        Example:
            >>> bridge.to_arviz(times=[1.0], num_samples=100).posterior["x"].dims
            ('chain', 'draw', 'time', 'state')
        """
        from pyro_isb.diagnostics.export import to_arviz  # xarray is slow to import

        return to_arviz(self.fitted, num_samples=num_samples, times=times, seed=seed, path=path)

    def summary(self, *, num_samples: int = 2000, seed: int = 0) -> Any:
        """Compare ``num_samples`` unfiltered paths with both ends and with every observed time.

        ``ess`` and ``pareto_k`` describe the weights that the observations would give those
        paths. ``log_density`` is the mean log predictive density of the rows. ``divergence`` is
        the Sinkhorn divergence from the paths, or from observations drawn at them, to the data;
        ``floor`` is what sampling alone would give. ``alone`` is the divergence if the paths
        follow only the learned dynamics from the observed time before. A series or a set of tracks
        has one row, with the size and the correlation of its one-step residuals.

        Args:
            num_samples: How many paths.
            seed: Fixes them.

        Returns:
            A :class:`~pyro_isb.diagnostics.summary.Summary`. Print it, or show it in a notebook.

        Example:
            >>> bridge.summary(num_samples=200).table["time"].tolist()
            [0.0, 1.0, 2.0]
        """
        return summarise(self.fitted, num_samples=num_samples, seed=seed)

    def report(
        self,
        path: str | os.PathLike[str],
        data: Any = None,
        *,
        label: str | None = None,
        validation: Any = None,
        end_time: float | None = None,
        layer: str | None = None,
        seed: int = 0,
        **reading: Unpack[Reading],
    ) -> None:
        """Write one HTML page with the verdict, the checks and the results. It needs no other file.

        Args:
            path: The file.
            data: AnnData, a data frame or a path, read as the fit's data were.
            label: Its column of cell types, for fates, drivers and trends. Without it the page has
                the fates among any labels that the model was read with.
            validation: The result of :func:`validate`, to be shown too.
            end_time: As for :meth:`drivers`, like ``layer``.
            seed: Fixes the paths behind the fates.
            reading: For the reader, such as ``time`` and ``basis``.

        Example:
            >>> bridge.report("report.html", adata, label="type")
        """
        from pyro_isb.report.page import write_report  # Matplotlib is slow to import

        readings = {None: dict(reading)}
        write_report(self, Path(path), data, label, validation, end_time, layer, seed, readings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bridge to one file, atomically. :func:`load` reads it.

        Args:
            path: The file. It also holds the ends and the observations.

        Example:
            >>> bridge.save("bridge.safetensors")
        """
        bridge_file.save(self.fitted, Path(path))

    def __repr__(self) -> str:
        return f"Bridge({self.model!r}, best_iteration={self.history.best_iteration})"
