"""A search over any number of penalties, one at a time, where each score is costly."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Point = tuple[int, ...]  # a position on each axis
Score = Callable[[Sequence[float]], float]  # of a value on each axis

_STEPS_PER_DECADE = 3
_MAX_DECADES_BEYOND = 12  # a penalty that far outside its range is as good as zero, or infinite
_LEAST_GAIN = 1e-5  # a smaller fraction is a plateau, or the error of the solves
# What newcomers must gain for each percent that the others lose. Noise in the targets pads both
# scores alike, so with noisy labels a near tie can hide a real loss.
_EXCHANGE_RATE = 2


@dataclass(frozen=True)
class Listed:
    """The caller's candidates. All of them are tried, and no others."""

    candidates: Sequence[float]

    @property
    def landmarks(self) -> range:
        return range(len(self.candidates))

    def steps(self, position: int) -> list[int]:
        return []

    def value(self, position: int) -> float:
        return self.candidates[position]


@dataclass(frozen=True)
class Open:
    """``unit`` times powers of ten. The search leaves the usual range while that gains."""

    unit: float
    lowest: int
    highest: int

    @property
    def landmarks(self) -> range:
        return range(0, (self.highest - self.lowest) * _STEPS_PER_DECADE + 1, _STEPS_PER_DECADE)

    def steps(self, position: int) -> list[int]:
        beyond = _MAX_DECADES_BEYOND * _STEPS_PER_DECADE
        steps = (_STEPS_PER_DECADE, -_STEPS_PER_DECADE, 1, -1)
        return [s for s in steps if -beyond <= position + s <= self.landmarks[-1] + beyond]

    def value(self, position: int) -> float:
        return self.unit * 10 ** (self.lowest + position / _STEPS_PER_DECADE)


class Lattice:
    def __init__(self, axes: Sequence[Listed | Open]) -> None:
        self.axes = axes
        self.scores: dict[Point, float] = {}
        self.newcomer_scores: dict[Point, float] = {}

    def values(self, point: Point) -> list[float]:
        return [axis.value(position) for axis, position in zip(self.axes, point, strict=True)]

    def search(self, score: Score) -> Point:
        """The best point found. Every combination on the listed axes is tried first."""
        starts = itertools.product(
            *(
                axis.landmarks if isinstance(axis, Listed) else [_middle(axis.landmarks)]
                for axis in self.axes
            )
        )
        objective = self._remembered(score, self.scores)
        self._descend(min(starts, key=objective), objective)
        return min(self.scores, key=objective)

    def break_tie(self, best: Point, tie: float, score: Score, newcomer_score: Score) -> Point:
        """The best point for newcomers, of those within the fraction ``tie`` of the best."""
        own = self._remembered(score, self.scores)
        newcomers = self._remembered(newcomer_score, self.newcomer_scores)
        least = own(best)

        def objective(point: Point) -> float:
            if own(point) > least * (1 + tie):
                return math.inf
            return newcomers(point) * (own(point) / least) ** _EXCHANGE_RATE

        return self._descend(best, objective) if least > 0 else best

    def tables(self) -> tuple[list[Tensor], Tensor, Tensor]:
        """The values on each axis, and both kinds of score there; NaN where not tried."""
        spans = [range(min(tried), max(tried) + 1) for tried in zip(*self.scores, strict=True)]
        values = [
            torch.tensor([axis.value(position) for position in span], dtype=torch.float64)
            for axis, span in zip(self.axes, spans, strict=True)
        ]
        tables = torch.full((2, *map(len, spans)), torch.nan, dtype=torch.float64)
        for table, scores in zip(tables, (self.scores, self.newcomer_scores), strict=True):
            for point, value in scores.items():
                table[tuple(map(range.index, spans, point))] = value
        return values, tables[0], tables[1]

    def _remembered(self, score: Score, scores: dict[Point, float]) -> Callable[[Point], float]:
        def lookup(point: Point) -> float:
            if point not in scores:
                value = score(self.values(point))
                scores[point] = math.inf if math.isnan(value) else value
            return scores[point]

        return lookup

    def _descend(self, point: Point, objective: Callable[[Point], float]) -> Point:
        """Scan each axis' whole range once, which crosses plateaus, and then go by steps."""

        def moved(number: int, positions: Sequence[int]) -> Point:
            line = [(*point[:number], position, *point[number + 1 :]) for position in positions]
            best = min(line, key=objective, default=point)
            return best if objective(best) < objective(point) * (1 - _LEAST_GAIN) else point

        for number, axis in enumerate(self.axes):
            point = moved(number, axis.landmarks)
        settled = None
        while point != settled:
            settled = point
            for number, axis in enumerate(self.axes):
                steps = [point[number] + step for step in axis.steps(point[number])]
                point = moved(number, steps or axis.landmarks)
        return point


def _middle(positions: range) -> int:
    return positions[(len(positions) - 1) // 2]
