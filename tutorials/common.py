"""What the tutorials share: the short mode, real cells, and where figures go."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

import pyro_isb as isb

SHORT = bool(os.environ.get("PYRO_ISB_SHORT"))
"""Set PYRO_ISB_SHORT=1 to run every step with a token budget, as the tests do."""

OUTPUT = Path(os.environ.get("PYRO_ISB_OUTPUT", "output"))


def budget(**options):
    """Return ``options`` for ``fit`` with a fixed seed, cut short in the short mode."""
    token = {
        "iterations": 1,
        "warm_start_steps": 10,
        "steps": 4,
        "num_particles": 32,
        "dynamics_steps": 10,
    }
    return {"seed": 0, **options, **(token if SHORT else {})}


def blood_cells():
    """Return Weinreb et al.'s cells; or ``None`` in the short mode, or if they cannot be had."""
    try:
        return None if SHORT else isb.datasets.haematopoiesis()
    except OSError as error:
        print(f"{error} A simulated stand-in takes their place.")
        return None


def save(name):
    """Write the current figure. In a notebook it is shown as well."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    plt.savefig(OUTPUT / f"{name}.png", dpi=90)
    print(f"Wrote {OUTPUT / name}.png")
