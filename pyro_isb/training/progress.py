"""The progress bar, and one line per iteration."""

import statistics
import sys
from typing import Any

from tqdm.auto import tqdm

from pyro_isb.history import History


class Progress:
    """Reports a fit's progress on standard error. It is silent unless ``shown``."""

    def __init__(self, shown: bool, num_particles: int) -> None:
        self.shown, self.num_particles = shown, num_particles
        self.bar: Any = None

    def stage(self, name: str, steps: int) -> None:
        """Start a bar for one stage of training."""
        self.close()
        if self.shown:
            self.bar = tqdm(desc=name, total=steps, unit="step", leave=False, mininterval=0.5)

    def note(self, text: str) -> None:
        """Print one line of status, for work that has no progress bar."""
        if self.shown:
            print(text, file=sys.stderr)

    def advance(self, steps: int) -> None:
        """Move the current bar forward by ``steps``, if there is one."""
        if self.bar is not None:
            self.bar.update(steps)

    def reach(self, share: float) -> None:
        """Move the current bar forward to the fraction ``share`` of its total."""
        if self.bar is not None:
            self.advance(max(0, round(share * self.bar.total) - self.bar.n))

    def report(self, history: History, iteration: int) -> None:
        """Print an iteration's held-back score, and the mean ESS of each of its filter passes."""
        self.close()
        parts = [f"held-back score {history.scores[iteration]:.3f}"]
        for item in history.passes[-2:] if iteration and history.observation_times else ():
            parts.append(
                f"{item.direction} ESS {statistics.mean(item.ess):.0f}/{self.num_particles}"
            )
        name = f"iteration {iteration}" if iteration else "warm start"
        kept = " (kept)" if history.best_iteration == iteration else ""
        if self.shown:
            print(f"{name}: {', '.join(parts)}{kept}", file=sys.stderr)

    def close(self) -> None:
        """Remove the current bar, if there is one."""
        if self.bar is not None:
            self.bar.close()
        self.bar = None
