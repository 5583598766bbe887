"""Marking a figure against what it must be, and against its goal."""

from typing import NamedTuple


class Target(NamedTuple):
    must: float
    goal: float | None = None
    is_least: bool = False  # whether a figure must be at least these, and not at most

    def is_met(self, figure: float) -> bool:
        return self._reaches(figure, self.must)

    def mark(self, figure: float) -> str:
        if not self.is_met(figure):
            return "MISS"
        is_goal = self.goal is not None and self._reaches(figure, self.goal)
        return "goal" if is_goal else "ok"

    def _reaches(self, figure: float, limit: float) -> bool:
        return figure >= limit if self.is_least else figure <= limit
