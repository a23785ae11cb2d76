"""The past as the source, and later periods as targets."""

import numpy as np

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.splits.base import OVERALL, Domain, Partition, Split


class Chronological(Split):
    """Train on the first part of a series and score equal periods after it.

    The targets are `test0`, `test1`, ... and `overall`. A series of many trajectories is cut between trajectories.
    In a short series, each part is enlarged to hold one window, and there may be fewer periods.

    Args:
        train: The share to train on.
        validation: The share after it, for validation.
        periods: How many test periods the rest is cut into.
    """

    def __init__(self, train: float = 0.6, validation: float = 0.1, periods: int = 3) -> None:
        if min(train, validation) <= 0 or train + validation >= 1 or periods < 1:
            raise UserError(
                f"shares of {train} for training and {validation} for validation with {periods} periods leave a gap",
                "give positive shares that add up to less than 1, and at least one period",
            )
        self.train, self.validation, self.periods = train, validation, periods

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        unit = np.arange(len(series))
        if series.trajectories is not None:
            unit = np.searchsorted(series.trajectories.starts, unit, side="right") - 1
        part = np.searchsorted(self._ends(unit[-1] + 1), unit, side="right")
        periods = {f"test{i}": Domain(part == i + 2) for i in range(self.periods)} if self.periods > 1 else {}
        return Partition(part == 0, part == 1, {**periods, OVERALL: Domain(part >= 2)})

    def for_windows(self, series: Series, history: int, horizon: int) -> tuple["Chronological", list[str]]:
        steps = len(series)
        train, validation, *periods = np.diff(self._ends(steps), prepend=0).tolist()
        fits = train >= history + horizon and min(validation, *periods) >= horizon
        if fits or series.trajectories is not None or steps < history + 3 * horizon:
            return self, []
        validation = int(np.clip(validation, horizon, steps - history - 2 * horizon))
        train = int(np.clip(train, history + horizon, steps - validation - horizon))
        rest = steps - train - validation
        split = Chronological(train / steps, validation / steps, min(self.periods, rest // horizon))
        return split, [
            f"The series is short for {history} steps in and {horizon} out, so the split takes {train} steps for "
            f"training, {validation} for validation and {rest} for testing (periods: {split.periods})."
        ]

    def targets_among(self, unseen: np.ndarray, own: Partition | None, horizon: int) -> dict[str, Domain]:
        count = min(self.periods, unseen.sum() // horizon)
        period = (unseen.cumsum() - 1) * count // max(1, unseen.sum())
        periods = {f"test{i}": Domain(unseen & (period == i)) for i in range(count)} if count > 1 else {}
        return {**periods, OVERALL: Domain(unseen)}

    def from_step(self, cut: int, steps: int, horizon: int) -> Partition:
        """The partition that trains on the steps before `cut`, and divides the others in the usual proportion."""
        after = np.arange(steps) - cut
        held_out = max(horizon, round((steps - cut) * self.validation / (1 - self.train)))
        return Partition(
            after < 0, (after >= 0) & (after < held_out), self.targets_among(after >= held_out, None, horizon)
        )

    def _ends(self, count: int) -> np.ndarray:
        """Where training, validation and each period end, among so many steps or trajectories."""
        shares = np.append(self.train, np.linspace(self.train + self.validation, 1, self.periods + 1))
        return np.round(shares * count).astype(int)
