"""What the summary says about the posterior of the constants: how it was found, and how well."""

from pyro_isb.fitted.fitted import Fitted
from pyro_isb.learning.levels import TOLERATED_SHIFT
from pyro_isb.learning.sampler import LEAST_ESS, MOST_R_HAT
from pyro_isb.model.posterior import CHAINS

_MOST_NAMED = 8
_REFINEMENTS = {"solver_error": "shorter steps", "simulation_error": "more particles"}
_ROUGH_BELOW = 0.1  # the importance ESS, as a share, of a Laplace approximation that fits


def sampler_faults(fitted: Fitted) -> list[str]:
    """Return the signs, if any, that the SMC sampler has not converged."""
    report = _report(fitted)
    if "r_hat" not in report:
        return []
    signs = {
        "it ran out of stages or time": not report["finished"],
        f"R-hat {report['r_hat']:.2f}": report["r_hat"] > MOST_R_HAT,
        f"ESS {report['ess']:.0f}": report["ess"] < LEAST_ESS,
        **{
            f"{words} would move it by {report[name]:.1f} standard deviations": report[name]
            > 2 * TOLERATED_SHIFT
            for name, words in _REFINEMENTS.items()
            if "solver_error" in report
        },
    }
    return [text for text, applies in signs.items() if applies]


def posterior_notes(fitted: Fitted) -> list[str]:
    """Say how the posterior was found, which constants are still open, and which sites are none."""
    report, estimate, notes = _report(fitted), fitted.posterior.estimate, []
    evidence = (
        "" if estimate.log_evidence is None else f" Log evidence {estimate.log_evidence:.2f}."
    )
    rough = report.get("importance_share", 1) < _ROUGH_BELOW
    if "r_hat" in report:
        notes.append(
            f"Posterior: SMC, {CHAINS} independent chains, R-hat {report['r_hat']:.2f}, ESS "
            f"{report['ess']:.0f}, simulation error {report['simulation_error']:.2f}.{evidence}"
        )
    elif "importance_share" in report:
        notes.append(
            f"Posterior: Laplace approximation, importance ESS {report['importance_share']:.0%}."
            + evidence
            + " It is rough, so its intervals may be off; posterior='smc' samples instead." * rough
        )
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
