"""EM, as the loop takes it: one pass at a time, with leaps that the next pass verifies."""

from dataclasses import dataclass, replace
from math import inf
from typing import ClassVar

import numpy as np

from typoclass.core.block import Floats
from typoclass.mixture.mixture import Mixture, SoftStep
from typoclass.mixture.statistics import Statistics

#: The steps that a leap is worked out from.
MEMORY = 6
#: The most steps on the held rows between two passes. It shrinks when they fail, or only creep.
REACH = 256
#: A sample's steps are cheap if it is this many times smaller than the whole; else they end sooner.
CHEAP = 10
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class EM:
    """The best mixture so far, with its statistics, and the one that the next pass will try.

    Attributes
    ----------
    tolerance : the gain in −2 log p a row under which it is at rest
    adapt : whether the prior's target still follows the clusters
    full : whether its passes gather all that a result reports
    precision : how far a step may still move a parameter, in the data's spread, when it is at rest
    safe : whether `ahead` is a step of plain EM from `best`
    refused : whether the last pass found a worse objective, and so counts for nothing
    failures : how many steps were refused that were no leaps
    trail : the latest parameters, each with where EM takes it
    whole : if the loop sees only some rows, the statistics of all, at the first mixture tried
    offset : then, the scale of those rows; what all rows add to theirs; and its first cost
    """

    soft: ClassVar[bool] = True

    ahead: Mixture
    tolerance: float
    adapt: bool = False
    full: bool = False
    precision: float = inf
    best: Mixture | None = None
    statistics: Statistics | None = None
    objective: float = inf
    safe: bool = True
    refused: bool = False
    at_rest: bool = False
    reach: int = REACH
    gain: float = inf
    failures: int = 0
    trail: tuple[tuple[Floats, Floats], ...] = ()
    whole: Statistics | None = None
    offset: tuple[float, Statistics, float] | None = None

    def step(self) -> SoftStep:
        return SoftStep(self.ahead, self.full)

    def advanced(self, statistics: Statistics) -> "EM":
        """Take in what a pass found of `ahead`."""
        tried, offset = self.ahead, self.offset
        scale = 1.0
        if self.whole is not None:
            # S(θ) ≈ S_all(θ₀) + S_some(θ) − S_some(θ₀), whose error vanishes as θ comes to rest.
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
            return self._retreated()

        ahead = tried.refitted(statistics, adapt=self.adapt)
        if tried.is_classical and self.full and not statistics.n_incomplete and self.whole is None:
            change = ahead.expected_cost(statistics) - tried.expected_cost(statistics)
            statistics = replace(statistics, deviance=statistics.deviance + change)
            objective = statistics.deviance / statistics.weight
            return replace(
                self,
                ahead=ahead,
                best=ahead,
                statistics=statistics,
                objective=objective,
                at_rest=True,
            )
        trail = (*self.trail[-MEMORY:], (tried.vector(), ahead.vector()))
        leap = ahead.at(_extrapolated(trail)) if len(trail) > 2 else None
        tolerance = self.tolerance
        if self.whole is not None and scale > 1 + 1e-9:  # be not much surer than the sample is
            tolerance *= max(CHEAP / scale, 1.0)
            tolerance = max(
                tolerance, 1e-4 * (self.whole.deviance - statistics.deviance) / statistics.weight
            )
        at_rest = max(abs(gain), abs(self.gain)) < tolerance
        at_rest = bool(at_rest and np.abs(trail[-1][1] - trail[-1][0]).max() < self.precision)
        sound = leap is not None or ahead.components.is_sound()
        return replace(
            self,
            ahead=leap or ahead,
            best=tried,
            statistics=statistics,
            objective=objective,
            safe=self.adapt and leap is None,
            refused=False,
            at_rest=at_rest or not sound,
            gain=gain,
            trail=trail,
            offset=offset,
        )

    def _retreated(self) -> "EM":
        """Go back to the best mixture, and take a plain step from it unless that just failed."""
        # A sample stands in for all rows only near the start. Beyond, even modest steps fail.
        strayed = self.offset is not None and self.offset[0] > 1 + 1e-9 and self.failures > 1
        if self.safe or strayed or self.best is None or self.statistics is None:
            return replace(self, refused=True, at_rest=True)
        ahead = self.best.refitted(self.statistics, safe=not self.adapt, adapt=self.adapt)
        at_rest, reach = not ahead.components.is_sound(), max(self.reach // 4, 2)
        return replace(
            self,
            ahead=ahead,
            safe=True,
            refused=True,
            at_rest=at_rest,
            reach=reach,
            trail=(),
            failures=self.failures + (len(self.trail) < 3),
        )

    def on_some_rows(self) -> "EM":
        """Return the EM that goes on from here on a sample, which stands in for all rows."""
        assert self.best is not None
        return EM(self.best, self.tolerance / 50, whole=self.statistics)

    @classmethod
    def beside(cls, mixture: Mixture, earlier: Statistics, tolerance: float) -> "EM":
        """Return the EM of new rows, beside earlier ones that keep their memberships."""
        offset = 1.0, earlier, mixture.expected_cost(earlier)
        return cls(mixture, tolerance, full=True, whole=earlier, offset=offset)

    def guided(self, by: "EM") -> "EM":
        """Try next the mixture that EM on a sample came to, unless it promises too little."""
        at_rest = not self.objective - by.objective >= self.tolerance
        reach = self.reach if by.at_rest else max(self.reach // 2, 2)
        return replace(
            self, ahead=by.best or self.ahead, safe=False, at_rest=at_rest, reach=reach, trail=()
        )


def _extrapolated(trail: tuple[tuple[Floats, Floats], ...]) -> Floats:
    """Anderson's method: the mix of the latest steps that would leave the least still to go."""
    tried, reached = np.array(trail).swapaxes(0, 1)
    residuals = reached - tried
    changes = np.diff(residuals, axis=0)
    gram = changes @ changes.T
    gram += (1e-8 * np.trace(gram) + 1e-300) * np.eye(len(gram))
    mix = np.linalg.solve(gram, changes @ residuals[-1])
    return np.asarray(reached[-1] - mix @ np.diff(reached, axis=0))
