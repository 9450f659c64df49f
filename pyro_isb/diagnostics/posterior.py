"""What the summary says about the posterior of the constants: how it was found, and how well."""

import math

from pyro_isb.equation.status import TOLERATED_UNSOLVED
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.learning.importance import MAX_PARETO_K
from pyro_isb.learning.judge import AGREEING_SHIFT, UNTRUSTED_NOISE, UNTRUSTED_SHIFT
from pyro_isb.learning.sampler import MAX_R_HAT, MIN_ESS
from pyro_isb.model.posterior import CHAINS

_MOST_NAMED = 8


def sampler_faults(fitted: Fitted) -> list[str]:
    """Return the signs, if any, that the posterior is not to be trusted.

    A ready family's constants only serve the bridge, so their poor weights are left to a note.
    """
    report, is_family = _report(fitted), bool(fitted.posterior.estimate.family)
    return _faults_of_chains(report) + ([] if is_family else _faults_of_weights(report))


def _faults_of_chains(report: dict[str, float]) -> list[str]:
    if "finished" not in report:
        return []
    signs = {
        "it ran out of stages or time": not report["finished"],
        f"R-hat {report['r_hat']:.2f}": report["r_hat"] > MAX_R_HAT,
        f"ESS {report['ess']:.0f}": report["ess"] < MIN_ESS,
    }
    return [text for text, applies in signs.items() if applies]


def _faults_of_weights(report: dict[str, float]) -> list[str]:
    ess, k = report.get("importance_ess", math.inf), report.get("pareto_k", 0.0)
    error = max(report.get(name, 0.0) for name in ("simulation_error", "solver_error"))
    shift = report.get("particle_shift", 0.0)
    noise = report.get("simulation_noise", 0.0)
    unsolved = report.get("unsolved", 0.0)
    signs = {
        f"importance ESS {ess:.0f}": ess < MIN_ESS / 2,
        f"Pareto k {k:.2f}": k > MAX_PARETO_K and ess < 2 * MIN_ESS,
        f"more particles and shorter steps move it by {error:.1f} standard deviations": error
        > UNTRUSTED_SHIFT,
        f"its particles leave errors of {noise:.1f} in the log-likelihood": noise > UNTRUSTED_NOISE,
        f"a more general likelihood would move it by {shift:.1f} standard deviations": shift
        > 2 * AGREEING_SHIFT,
        "too many particles would be needed to check its approximate likelihood": report.get(
            "unchecked", 0
        )
        > 1,
        f"the solver ran out of steps for {unsolved:.0%} of the states": unsolved
        > TOLERATED_UNSOLVED,
    }
    return [text for text, applies in signs.items() if applies]


def misfit(fitted: Fitted) -> list[str]:
    """Say by how much snapshots of states scatter more than the declared dynamics allow."""
    dispersion = _report(fitted).get("dispersion", 1.0)
    if dispersion == 1 or fitted.posterior.estimate.family:
        return []
    return [f"the snapshots' moments ({dispersion:.1f} times the variance that sampling explains)"]


def explains_states(fitted: Fitted) -> bool:
    """Whether declared dynamics were fitted to the rows' own likelihood, and not to their moments.

    Individuals that cross between groups are then what the user's model says.
    """
    report, estimate = _report(fitted), fitted.posterior.estimate
    return "importance_ess" in report and "dispersion" not in report and not estimate.family


def _method_note(report: dict[str, float]) -> str:
    """Return the sampler and what its checks say. Earlier formats have fewer of those."""
    if "finished" in report:
        parts = [
            f"SMC, {CHAINS} chains that share proposals",
            f"R-hat {report['r_hat']:.2f}",
            f"ESS {report['ess']:.0f}",
        ]
    elif "importance_ess" in report:
        start = " from a Laplace approximation" * ("laplace" in report)
        parts = [f"importance sampling{start}", f"ESS {report['importance_ess']:.0f}"]
        parts += [f"Pareto k {report['pareto_k']:.2f}"] * math.isfinite(report["pareto_k"])
    else:
        parts = ["Laplace approximation", f"importance ESS {report['importance_share']:.0%}"]
    if "unchecked" in report:
        parts.append("not checked by particles, since too many would be needed")
    elif "particle_shift" in report:
        parts.append(f"weights under particles move it by {report['particle_shift']:.2f} sd")
    if "simulation_error" in report:
        parts.append(f"a finer simulation moves it by {report['simulation_error']:.2f} sd")
    return f"Posterior: {', '.join(parts)}."


def posterior_notes(fitted: Fitted) -> list[str]:
    """Say how the posterior was found, which constants are still open, and which sites are none."""
    report, estimate, notes = _report(fitted), fitted.posterior.estimate, []
    rough = bool(_faults_of_weights(report)) or (
        "r_hat" not in report and report.get("importance_share", 1) < 0.1
    )
    if report.keys() & {"r_hat", "importance_ess", "importance_share"}:
        notes.append(_method_note(report))
        if estimate.log_evidence is not None:
            notes[0] += f" Log evidence {estimate.log_evidence:.2f}."
        if "dispersion" in report:
            notes[0] += (
                " Particles cannot serve here, so the likelihood is a synthetic one of the "
                "snapshots' moments, whose intervals are cautious."
            )
        notes[0] += " It is rough, so its intervals may be off." * rough
    if not (rough or sampler_faults(fitted)) and (names := estimate.undetermined):
        notes.append(
            f"The data do not determine {_listed(names)}: the posterior is nearly the prior."
        )
    snapshots = fitted.model.all_snapshots
    if names := sorted({name for item in snapshots for name in item.program.latents}):
        notes.append(
            f"The likelihood draws {_listed(names)} anew for each row. For one number that all "
            "rows share, and that is learned, write isb.constant(name, prior)."
        )
    lone = len(snapshots) > 2 and all(len(s) == 1 and s.pooling.independent_rows for s in snapshots)
    if lone and report and not fitted.posterior.is_series and not fitted.model.tracks:
        notes.append(
            "The constants were learned with each row as another individual. If the rows are one "
            "series, pass pooling=isb.pooling.Product()."
        )
    return notes


def _report(fitted: Fitted) -> dict[str, float]:
    report = fitted.posterior.estimate.sampler
    return {name: float(value) for name, value in report.items() if value.dim() == 0}


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
