"""What every split returns, and the pieces that splits share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.stored.arguments import Recorded
from datamodules.time.days_off import DaysOff

SOURCE, OVERALL = "source", "overall"


@dataclass(frozen=True, eq=False)
class Domain:
    """A set of conditions to score a model under.

    Attributes:
        steps: bool `[time]`. A window belongs to the domain when all its target steps are among these.
        nodes: The nodes that it covers, ascending; None for all.
        detail: Whether it is a slice of another domain, which the closing table leaves out.
    """

    steps: np.ndarray
    nodes: np.ndarray | None = None
    detail: bool = False


@dataclass(frozen=True, eq=False)
class Partition:
    """A series divided into a source and named targets.

    Attributes:
        train: bool `[time]`, the steps to learn from.
        validation: bool `[time]`, the held-out tail of the source. It is scored as the domain "source".
        targets: The target domains by name.
        source_nodes: The nodes that training may see, ascending; None for all.
        keep_history: Whether training windows may have target-domain steps in their history.
        partial: Whether trained weights have seen some steps, so that a domain may have none and is then left out.
        to_forecast: Whether nothing is to be scored, so that it needs no target.
        notes: What to tell the user about it.
        warnings: What may be wrong with it.
    """

    train: np.ndarray
    validation: np.ndarray
    targets: dict[str, Domain]
    source_nodes: np.ndarray | None = None
    keep_history: bool = False
    partial: bool = False
    to_forecast: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "targets", {str(name): each for name, each in self.targets.items()})  # such as years

    @property
    def domains(self) -> dict[str, Domain]:
        """Everything that is scored, the source first."""
        source = (
            {SOURCE: Domain(self.validation, self.source_nodes)} if self.validation.any() or not self.partial else {}
        )
        return source | self.targets

    @property
    def scored(self) -> np.ndarray:
        """bool `[time]`, the steps of any domain."""
        return np.any([self.validation, *(domain.steps for domain in self.targets.values())], axis=0)

    def targets_within(self, steps: np.ndarray) -> dict[str, Domain]:
        """What is left of the targets among some steps."""
        left = {name: replace(domain, steps=domain.steps & steps) for name, domain in self.targets.items()}
        return {name: domain for name, domain in left.items() if domain.steps.any()}

    @property
    def withheld(self) -> np.ndarray:
        """bool `[time]`, the steps that training and validation may not read."""
        steps = np.zeros_like(self.train)
        if not self.keep_history:
            for domain in self.targets.values():
                steps |= domain.steps
        return steps

    @property
    def history_in_target(self) -> bool:
        """Whether training keeps windows that follow steps of a target, and so reads those as history."""
        end = np.flatnonzero(self.train).max(initial=0)
        return self.keep_history and any(domain.steps[:end].any() for domain in self.targets.values())


class Split(Recorded, ABC):
    """A rule that divides a series into a source domain and target domains."""

    @abstractmethod
    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        """Divide the series, from its times and ids alone."""

    def for_windows(self, series: Series, history: int, horizon: int) -> tuple["Split", list[str]]:
        """The split to use where a short series would leave a part without a window, and notes that say so."""
        return self, []

    def refit_steps(self, partition: Partition) -> np.ndarray:
        """bool `[time]`, the steps that `--refit` trains on."""
        return np.ones_like(partition.train)

    def targets_among(self, unseen: np.ndarray, own: Partition, horizon: int) -> dict[str, Domain]:
        """The targets in another table than that of training, whose partition by this rule is `own`."""
        whole = {OVERALL: Domain(unseen)} if (unseen & (own.train | own.validation)).any() else {}
        return own.targets_within(unseen) | whole

    def for_trained(self, trained: tuple[str, ...], series: Series) -> "Split":
        """The split to test a model with that was trained on these nodes."""
        return self

    def with_weekend(self, days_off: DaysOff) -> "Split":
        """The split for data with this weekend."""
        return self

    def local_times(self, series: Series) -> pd.DatetimeIndex:
        """The series' times as a wall clock shows them."""
        if not series.dated:
            raise UserError(
                f"the {type(self).__name__} split needs dates, and this series has none",
                "give --data.start and --data.frequency, or use --data.split Chronological",
            )
        return series.times.tz_localize(None)


def hold_out_tail(source: np.ndarray, fraction: float, least: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Divide the source's steps into training steps and a last `fraction` for validation, of `least` steps or more."""
    if not 0 < fraction < 1:
        raise UserError(f"the validation share is {fraction}", "give --data.split.validation a value between 0 and 1")
    train = source & (np.cumsum(source) <= min(round(source.sum() * (1 - fraction)), source.sum() - least))
    return train, source & ~train
