"""The one loop over origins. It gives a step the rows up to an origin, and only then the forecast from that origin.

Times are absolute steps. A row is `[node, channel]`, with NaN where nothing was observed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from datamodules.machine.devices import send

State: TypeAlias = dict[str, Any]  # tensors and plain values

NEVER = -(2**60)  # a step before every other
_MOST_PENDING = 32


def spacing(horizon: int) -> int:
    """The steps between the origins whose errors are tracked. So few forecasts wait, whatever the horizon."""
    return -(-horizon // _MOST_PENDING)


def is_tracked(origins: Any, horizon: int) -> Any:
    """Whether the errors of the forecasts from some origins count. It depends on their times alone."""
    return origins % spacing(horizon) == 0


@dataclass(frozen=True, eq=False)
class Feed:
    """The origins of a batch, and the rows that were observed since the batch before it.

    Attributes:
        origins: Ascending.
        steps: The rows' times, ascending.
        rows: One for each of `steps`.
        total: How many origins the whole pass has.
    """

    origins: Sequence[int]
    steps: Sequence[int] = ()
    rows: Sequence[Tensor] | Tensor = ()
    total: int = 0

    @classmethod
    def of_targets(cls, origins: Sequence[int], targets: Tensor) -> "Feed":
        """From the targets `[origin, step, node, channel]`. Some of these rows come after the last origin."""
        steps, first = np.unique(np.add.outer(origins, np.arange(1, targets.shape[1] + 1)), return_index=True)
        return cls(origins, steps.tolist(), targets.flatten(0, 1)[send(torch.from_numpy(first), targets.device)])

    def at(self, some: np.ndarray) -> "Feed":
        """With the origins at these positions alone, and all the rows."""
        return replace(self, origins=[self.origins[each] for each in some])

    def __iter__(self) -> Iterator[tuple[int, list[tuple[int, Tensor]]]]:
        """Each origin, with the rows that are new at it."""
        end = 0
        for origin in self.origins:
            first = end
            while end < len(self.steps) and self.steps[end] <= origin:
                end += 1
            yield origin, [(self.steps[index], self.rows[index]) for index in range(first, end)]


class OnlineStep(ABC):
    """Something that adapts to errors as they become known, with a state of fixed size.

    Attributes:
        now: The latest step that the state knows.
        stored: A checkpoint's state. It takes over once its own time has come.
        node_axes: Which axis of which of the state's tensors runs over the nodes.
    """

    now: int = NEVER
    stored: State | None = None
    node_axes: ClassVar[dict[str, int]] = {}

    @abstractmethod
    def update(self, step: int, row: Tensor) -> None:
        """Take in the row of a step after `now`."""

    @abstractmethod
    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """What it makes of the forecast from one origin, which it may keep until its values are observed."""

    @abstractmethod
    def state(self) -> State:
        """A copy of the state, on the CPU."""

    @abstractmethod
    def load(self, state: State) -> None:
        """Go on from a state, which is left as it is."""

    def carried(self, state: State, places: np.ndarray) -> State:
        """A state for other nodes, which were at these places in it or at -1. The forecasts that wait are dropped."""
        return state | {"pending": {}} | {k: for_nodes(state[k], axis, places) for k, axis in self.node_axes.items()}


def advance(step: OnlineStep, feed: Feed) -> Iterator[int]:
    """Give a step the rows up to each origin in turn, and yield that origin."""
    for origin, rows in feed:
        _update(step, rows, origin)
        step.now = origin
        yield origin


def drive(step: OnlineStep, feed: Feed, *forecasts: Tensor) -> Tensor:
    """Take a step through the origins of some forecasts `[batch, ...]`, and stack its results."""
    return torch.stack([step.apply(*each) for each in zip(advance(step, feed), *forecasts, strict=True)])


def finish(step: OnlineStep, feed: Feed) -> OnlineStep:
    """The step, after the rows that follow a feed's last origin."""
    _update(step, list(zip(feed.steps, feed.rows, strict=True)), max(feed.steps, default=NEVER))
    return step


def _update(step: OnlineStep, rows: list[tuple[int, Tensor]], until: int) -> None:
    if step.stored is not None and step.now < step.stored["now"] <= until:
        step.load(step.stored)
    for time, row in rows:
        if time > step.now:
            step.update(time, row)
            step.now = time


def for_nodes(values: Tensor, axis: int, places: np.ndarray, new: float = 0) -> Tensor:
    """The values at some places along an axis, and `new` for the place -1."""
    padded = torch.cat([values, torch.full_like(values.narrow(axis, 0, 1), new)], axis)
    return padded.index_select(axis, torch.from_numpy(places % padded.shape[axis]))


def copied(tensor: Tensor, device: torch.device | str = "cpu") -> Tensor:
    """A copy that shares no memory with a state."""
    return tensor.to(device, copy=True)
