"""EM, as the loop takes it: one pass at a time, with Anderson acceleration.

An accelerated step, or *leap*, is kept only if the next pass finds that it lowers the objective.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import ClassVar

import numpy as np

from typoclass.core.block import Floats
from typoclass.mixture.mixture import Mixture, SoftStep
from typoclass.mixture.statistics import Statistics

#: The steps that a leap is worked out from.
ANDERSON_DEPTH = 6
#: The most steps on the held rows between two passes. It shrinks when they fail, or only creep.
MAX_SAMPLE_STEPS = 256
#: A sample's steps are cheap if it is this many times smaller than the whole; else they end sooner.
CHEAP_SAMPLE_RATIO = 10
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class EM:
    """The best mixture so far, with its statistics, and the one that the next pass will try.

    Attributes
    ----------
    tolerance : the gain in −2 log p a row under which it has converged
    adapt : whether the prior's target still follows the clusters
    full : whether its passes gather all that a result reports
    skims : whether the first pass does not, and no later one has been accepted yet
    precision : how far a step may still move a parameter, in the data's spread, at convergence
    safe : whether `candidate` is a step of plain EM from `best`
    refused : whether the last pass found a worse objective, and so counts for nothing
    failures : how many steps were refused that were no leaps
    iterates : the latest parameters, each with where EM takes it
    whole : if the loop sees only some rows, the statistics of all, at the first mixture tried
    offset : then, the scale of those rows; what all rows add to theirs; and its first cost
    """

    soft: ClassVar[bool] = True

    candidate: Mixture
    tolerance: float
    adapt: bool = False
    full: bool = False
    precision: float = inf
    skims: bool = False
    best: Mixture | None = None
    statistics: Statistics | None = None
    objective: float = inf
    safe: bool = True
    refused: bool = False
    converged: bool = False
    sample_steps: int = MAX_SAMPLE_STEPS
    gain: float = inf
    failures: int = 0
    iterates: tuple[tuple[Floats, Floats], ...] = ()
    whole: Statistics | None = None
    offset: tuple[float, Statistics, float] | None = None

    def step(self) -> SoftStep:
        return SoftStep(self.candidate, self.full and not (self.skims and self.best is None))

    def advanced(self, statistics: Statistics) -> "EM":
        """Take one step, given the statistics of a pass under `candidate`."""
        tried, offset = self.candidate, self.offset
        scale = 1.0
        if self.whole is not None:
            # S(θ) ≈ S_all(θ₀) + S_some(θ) − S_some(θ₀), whose error vanishes as θ converges.
            if offset is None:
                scale = self.whole.weight / statistics.weight
                rest = self.whole + statistics.times(-scale)
                offset = scale, rest, tried.expected_cost(rest)
            scale, rest, first_cost = offset
            statistics = statistics.times(scale) + rest
            change = tried.expected_cost(rest) - first_cost
            statistics = replace(statistics, deviance=statistics.deviance + change)
        objective = (statistics.deviance + tried.penalty) / statistics.weight
        gain = self.objective - objective
        if not gain >= -ROUNDING * (1 + abs(objective)) and not (self.adapt and self.safe):
            # A loss too small to matter, after a gain that was, is rounding at the optimum.
            is_flat = max(-gain, abs(self.gain)) < self.tolerance and self.precision == inf
            if is_flat and self.whole is not None:
                return replace(self, refused=True, converged=True)
            return self._backtracked()

        candidate = tried.refitted(statistics, adapt=self.adapt)
        if tried.is_classical and self.full and not statistics.n_incomplete and self.whole is None:
            change = candidate.expected_cost(statistics) - tried.expected_cost(statistics)
            statistics = replace(statistics, deviance=statistics.deviance + change)
            objective = statistics.deviance / statistics.weight
            return replace(
                self,
                candidate=candidate,
                best=candidate,
                statistics=statistics,
                objective=objective,
                converged=True,
            )
        iterates = (*self.iterates[-ANDERSON_DEPTH:], (tried.vector(), candidate.vector()))
        accelerated = candidate.at(_extrapolated(iterates)) if len(iterates) > 2 else None
        tolerance = self.tolerance
        if (
            self.whole is not None and scale > 1 + 1e-9
        ):  # converge no further than the sample is precise
            tolerance *= max(CHEAP_SAMPLE_RATIO / scale, 1.0)
            tolerance = max(
                tolerance, 1e-4 * (self.whole.deviance - statistics.deviance) / statistics.weight
            )
        converged = max(abs(gain), abs(self.gain)) < tolerance
        converged = bool(
            converged and np.abs(iterates[-1][1] - iterates[-1][0]).max() < self.precision
        )
        sound = accelerated is not None or candidate.components.is_sound()
        return replace(
            self,
            candidate=accelerated or candidate,
            best=tried,
            statistics=statistics,
            objective=objective,
            safe=self.adapt and accelerated is None,
            refused=False,
            converged=converged or not sound,
            skims=self.skims and self.best is None,
            gain=gain,
            iterates=iterates,
            offset=offset,
        )

    def _backtracked(self) -> "EM":
        """Go back to the best mixture, and take a plain step from it unless that just failed."""
        # A sample stands in for all rows only near the start. Beyond, even modest steps fail.
        strayed = self.offset is not None and self.offset[0] > 1 + 1e-9 and self.failures > 1
        if self.safe or strayed or self.best is None or self.statistics is None:
            return replace(self, refused=True, converged=True)
        candidate = self.best.refitted(self.statistics, safe=not self.adapt, adapt=self.adapt)
        converged, sample_steps = (
            not candidate.components.is_sound(),
            max(self.sample_steps // 4, 2),
        )
        return replace(
            self,
            candidate=candidate,
            safe=True,
            refused=True,
            converged=converged,
            sample_steps=sample_steps,
            iterates=(),
            failures=self.failures + (len(self.iterates) < 3),
        )

    def repeated(self) -> "EM":
        """Return the EM whose next pass takes the best mixture again, whatever its objective."""
        assert self.best is not None
        return replace(self, candidate=self.best, objective=inf, converged=False, iterates=())

    def on_sample(self) -> "EM":
        """Return the EM that goes on from here on a sample, which stands in for all rows."""
        assert self.best is not None
        return EM(self.best, self.tolerance / 50, whole=self.statistics)

    @classmethod
    def beside(cls, mixture: Mixture, earlier: Statistics, tolerance: float) -> "EM":
        """Return the EM of new rows, beside earlier ones that keep their memberships."""
        offset = 1.0, earlier, mixture.expected_cost(earlier)
        return cls(mixture, tolerance, full=True, whole=earlier, offset=offset)

    def jump_to(self, by: "EM") -> "EM":
        """Try next the mixture that EM on a sample came to, unless it promises too little."""
        converged = not self.objective - by.objective >= self.tolerance
        sample_steps = self.sample_steps if by.converged else max(self.sample_steps // 2, 2)
        return replace(
            self,
            candidate=by.best or self.candidate,
            safe=False,
            converged=converged,
            sample_steps=sample_steps,
            iterates=(),
        )


def _extrapolated(iterates: tuple[tuple[Floats, Floats], ...]) -> Floats:
    """Anderson's method: the mix of the latest steps that would leave the least still to go."""
    tried, reached = np.array(iterates).swapaxes(0, 1)
    residuals = reached - tried
    changes = np.diff(residuals, axis=0)
    gram = changes @ changes.T
    gram += (1e-8 * np.trace(gram) + 1e-300) * np.eye(len(gram))
    mix = np.linalg.solve(gram, changes @ residuals[-1])
    return np.asarray(reached[-1] - mix @ np.diff(reached, axis=0))
