"""The figures of a report, each drawn once, and in such a way that a failure costs only itself."""

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from pyro_isb import plot
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.experiments.interpolation import are_numbers
from pyro_isb.report.lineage import Lineage

_DPI = 130
_MOST_PANELS = 3  # coordinates of the arms, and times of the response

CAPTIONS = {
    "marginals": "The fitted population (blue) and the data (red) at some times. They should "
    "cover each other.",
    "predictive_check": "The first column's cumulative distribution, as predicted and as observed.",
    "forecast": "The states' median with its 50% and 90% bands, and a forecast.",
    "readings": "The readings (red), and the 50% and 90% bands of those that the fit predicts.",
    "residuals": "Each reading's miss of what the earlier ones predict. Nine in ten should lie in "
    "the grey band, with no pattern.",
    "tracks": "Smoothed paths of some tracked individuals.",
    "paths": "Paths of the fit.",
    "validation": "Each snapshot was left out in turn and predicted. A lower W1 is better, and "
    "the variance should be one.",
    "flows": "Each ribbon is a share of the later population, coloured by its ancestors' type.",
    "fates": "Each cell's probability of the largest fates.",
    "streams": "The fitted velocities on the data's embedding.",
    "drivers": "The genes that correlate most with each fate. These are associations, and no proof "
    "of a cause.",
    "trends": "Those genes' means among the ancestors of each fate, with 90% bands. Points mark "
    "the measured times, between which the lines are interpolated.",
    "arms": "The arms on the coordinates where they differ most: medians with 50% and 90% bands.",
    "dose_response": "The response to the condition, at the times when the arms differ most.",
    "contrasts": "The largest differences in transitions, with 90% intervals.",
}


@dataclass(frozen=True, eq=False)
class Figure:
    """A figure that is drawn when it is first needed. ``draw`` returns its axes."""

    name: str
    draw: Callable[[], Any]

    @cached_property
    def image(self) -> Image.Image | str:
        """Its pixels, or why it could not be drawn."""
        earlier = set(pyplot.get_fignums())
        try:
            with pyplot.ioff(), warnings.catch_warnings(action="ignore"):
                figure = np.ravel(self.draw())[0].figure
                figure.set_dpi(_DPI)
                canvas = FigureCanvasAgg(figure)
                canvas.draw()  # savefig would lay it out and draw it twice
            return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        finally:
            for number in set(pyplot.get_fignums()) - earlier:
                pyplot.close(number)

    def png(self, *, scale: float | None = None) -> bytes:
        """Return the file; given a ``scale``, a small one of that size with 256 colours."""
        image, file = self.image, io.BytesIO()
        assert not isinstance(image, str)
        if scale is not None:
            image = image.resize((round(scale * image.width), round(scale * image.height)))
            image = image.quantize(method=Image.Quantize.FASTOCTREE)
        image.save(file, "png", compress_level=3, dpi=(_DPI, _DPI))
        return file.getvalue()


def of_bridge(bridge: Bridge) -> Iterator[Figure]:
    """Yield the figures that any fit of this kind has."""
    fitted, names = bridge.fitted, ["paths", "marginals", "drift"]
    if bridge.model.snapshots:
        names += ["ess", "predictive_check"]
    if fitted.posterior.estimate.residuals:
        names.append("residuals")
    if bridge.individuals:
        names.append("tracks")
    if bridge.model.program is not None or fitted.posterior.is_series:
        names.append("forecast")
    for name in names:
        yield Figure(name, partial(getattr(plot, name), bridge))
    if fitted.posterior.is_series:
        yield Figure("readings", partial(plot.checks.readings, bridge))


def of_lineage(bridge: Bridge, lineage: Lineage, *, has_genes: bool) -> Iterator[Figure]:
    """Yield the figures of labelled cells."""
    basis, points = lineage.embedding
    cells = lineage.cells

    def fates() -> Any:
        shares = lineage.fates[list(map(str, lineage.largest_fates))]
        name = basis or " and ".join(bridge.model.coordinate_names[:2])
        return plot.lineage.fate_panels(points, shares, cells.colours, name)

    def drivers() -> Any:
        table = lineage.genes[0]
        return plot.drivers(table[table["fate"].isin(lineage.largest_fates)])

    yield Figure("flows", lambda: plot.flows(lineage.flows()))
    yield Figure("fates", fates)
    if basis is not None:
        yield Figure("streams", lambda: plot.embedding.streams_of(cells, points, basis))
    if has_genes:
        yield Figure("drivers", drivers)
        yield Figure("trends", lambda: plot.trends(lineage.genes[1]))


def of_experiment(arms: Bridges) -> Iterator[Figure]:
    """Yield the figures that put the arms side by side."""
    dims, times = plot.experiment.most_different(arms, _MOST_PANELS)

    def responses() -> Any:
        axes = plot.canvas.row_of_axes(None, len(times), shared=True, width=3.6)
        for ax, time in zip(axes, sorted(times), strict=True):
            plot.dose_response(arms, time, dim=dims[0], ax=ax)
        return axes

    yield Figure("arms", lambda: plot.arms(arms, dim=dims))
    if len(arms) > 1 and are_numbers(arms):
        yield Figure("dose_response", responses)
