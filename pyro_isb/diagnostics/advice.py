"""What each fault means, and those of its mends that would change the fit at hand."""

from pyro_isb.fitted.fitted import Fitted

_LONGER = ("warm", "unfinished", "longer")
_FAULTS = {
    "weights collapsed": (
        "A few paths take all the weight.",
        ("pool", "warm", "wider", "particles"),
    ),
    "end missed": ("The paths do not arrive at that distribution.", (*_LONGER, "quieter")),
    "observations out of reach": ("The paths do not get near them.", (*_LONGER, "noisier", "rows")),
    "mode lost": ("The paths cover only part of the data.", ("pool", *_LONGER, "particles")),
    "wrong shares": ("The groups have other sizes than in the data.", ("pool", *_LONGER, "finer")),
    "paths too narrow": ("They lack spread.", ("pool", *_LONGER, "noisier", "rows")),
    "paths too wide": ("They have too much spread.", (*_LONGER, "quieter", "finer", "narrower")),
    "stray paths": ("They go far beyond all the data.", (*_LONGER, "finer", "drift")),
    "paths cross empty space": (
        "Nobody was seen on the way between those groups, so snapshots cannot tell this "
        "conversion from growth. The intervals of transitions span both.",
        ("growth",),
    ),
    "fates miss the clones": (
        "Held-back clones say that a single cell's fates are too confident, though the shares of "
        "whole types may be right.",
        ("fewer", "forget"),
    ),
    "one column dwarfs the others": ("It may be an ID or a checksum.", ("columns",)),
    "values at a limit": (
        "They were taken as true states, so some paths lie in the gap beside them.",
        ("censor",),
    ),
    "dynamics miss the data": (
        "The bridge meets the snapshots in spite of them, so their constants and forecasts are "
        "not to be trusted.",
        ("equations",),
    ),
    "readings unexplained": ("The model cannot produce them.", ("rows", "equations", "wider")),
    "residuals have a pattern": (
        "The model does not predict each reading from the earlier ones, so its intervals are not "
        "to be trusted. plot.residuals shows where.",
        ("equations", "wander"),
    ),
    "out of time": ("These stages were cut short, so the result is rough.", ("seconds",)),
    "posterior not converged": ("Its intervals are not to be trusted.", ("priors", "sampler")),
    "unfinished": ("", ("again",)),
}


def advise(fitted: Fitted, cause: str) -> str:
    """Return the meaning of a fault, and what to try."""
    meaning, names = _FAULTS[cause]
    mends = _mends(fitted)
    steps = [text for name in names for applies, text in [mends[name]] if applies]
    text = steps[0] if len(steps) == 1 else f"{', '.join(steps[:-1])}, or {steps[-1]}"
    return f"{meaning} {text[0].upper()}{text[1:]}.".lstrip()


def _mends(fitted: Fitted) -> dict[str, tuple[bool, str]]:
    model, settings, history = fitted.model, fitted.settings, fitted.history
    snapshots, warm = model.all_snapshots, settings["warm_start"]
    pooled = any(len(s) > 1 and not s.pooling.independent_rows for s in snapshots)
    declared = any(item.likelihood is not None for item in model.observations)
    given = not model.reference_is_open
    filtered = bool(history.best_iteration)
    budget = "warm_start_steps" if warm else "steps"
    longer = f"raise `{budget}` from {settings[budget]}"
    if warm and fitted.mixtures is not None:  # which no budget of steps improves
        longer = "pass `iterations`, so that a network learns what the mixtures leave"
    return {
        "pool": (pooled, "use pooling.Population() for different individuals"),
        "warm": (not warm, "turn the warm start on"),
        "unfinished": (history.power(history.best_iteration) < 1, "raise `iterations`"),
        "longer": (True, longer),
        "particles": (filtered, f"raise `num_particles` from {settings['num_particles']}"),
        "wider": (True, "widen the likelihood" if declared else "declare a wider `likelihood`"),
        "narrower": (declared, "check that the likelihood is not too wide"),
        "quieter": (given, "lower `diffusion`"),
        "noisier": (True, "raise `diffusion`" if given else "give a larger `diffusion`"),
        "finer": (True, f"raise `num_steps` from {model.num_steps}"),
        "drift": (given and model.reference_drift is not None, "check `reference_drift`"),
        "rows": (True, "check those rows and their units"),
        "growth": (
            True,
            'if some groups divide or die faster than others, fit with growth="learn"',
        ),
        "columns": (True, "leave it out with `columns`, or rescale it"),
        "fewer": (True, "fit fewer components, with `columns`"),
        "forget": (True, "declare a shorter `memory`"),
        "censor": (
            True,
            "if it is a limit of detection, declare it with Gaussian(scale, upper=...) or "
            '`lower=`, and ends="free"',
        ),
        "equations": (True, "check the equations, their priors and their units"),
        "wander": (True, "give the dynamics noise, or the states that they lack"),
        "seconds": (True, f"raise `max_seconds` from {settings.get('max_seconds')}"),
        "priors": (True, "narrow the priors"),
        "sampler": (True, f"raise `dynamics_steps` from {settings.get('dynamics_steps')}"),
        "again": (True, "fit again, or resume from the checkpoint"),
    }
