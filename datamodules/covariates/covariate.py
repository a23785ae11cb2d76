"""A covariate as it was read, and what a model knows about it."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from datamodules.time.trajectories import Trajectories

Kind: TypeAlias = Literal["past", "future", "static"]
Fill: TypeAlias = Literal["zero", "hold", "mask"]
Mark: TypeAlias = Literal["start", "end"]

KINDS: tuple[Kind, ...] = ("past", "future", "static")
NO_EVENT = ""  # the category of a blank cell, in a column that is mostly blank


@dataclass(frozen=True)
class CovariateInfo:
    """What a model knows about a covariate, all as plain values. The statistics are of its training steps and nodes.

    Attributes:
        name: Its name.
        kind: Whether it is known up to the origin (past), over the horizon too (future), or never changes (static).
        per_node: Whether each node has its own values.
        frequency: The spacing of its rows, if they had a regular one.
        mean: The mean of a number, without its wild values.
        std: Its standard deviation, which is 0 if it never changed.
        categories: The categories that training saw. None for a number.
        shares: How common each of those was.
        gaps: Whether any value was missing.
        absent: The nodes that had no value at all.
        node_values: A static covariate's number, or category's position, for each training node.
        issue_column: The column of its issue times, if it had any.
        issue_delay: How long after its time an issue is known, in seconds or in the unit of numeric times.
        schemas: The `Schema.state()` of each file of --data.covariates that held it.
        codes: The numbers that stood for no value.
        genuine: The values in its files that only look like codes, as in `Schema`.
        usual: A number's lowest and highest value, without the wild ones. Empty if it never changed,
            and in formats 1 and 2.
        bounds: What its inputs are cut back to; see `covariates.wild`. Empty where `usual` is.
    """

    name: str
    kind: Kind
    per_node: bool
    frequency: str | float | None = None
    mean: float = 0.0
    std: float = 1.0
    categories: tuple[str, ...] | None = None
    shares: tuple[float, ...] = ()
    gaps: bool = False
    absent: tuple[str, ...] = ()
    node_values: tuple[float | None, ...] = ()
    issue_column: str | None = None
    issue_delay: float = 0.0
    schemas: tuple[dict[str, Any], ...] = field(default=(), compare=False)
    codes: tuple[float, ...] = field(default=(), compare=False)
    genuine: tuple[float, ...] = field(default=(), compare=False)
    usual: tuple[float, ...] = field(default=(), compare=False)
    bounds: tuple[float, ...] = field(default=(), compare=False)

    @property
    def width(self) -> int:
        """How many inputs one value makes: one for a number or for each category, and one more if it had gaps."""
        return (1 if self.categories is None else len(self.categories)) + self.gaps


@dataclass(frozen=True, eq=False)
class Covariate:
    """A covariate at its own times and nodes. It is held once, and matched to a series' by `covariates.align`.

    Attributes:
        name: Its name.
        kind: past, future or static.
        values: float32 `[row, node]`, NaN where missing. A category is its position in `categories`.
        times: Each row's time, ascending within a trajectory. None for a static covariate, which has one row.
        frequency: The spacing of the rows. None where they are uneven.
        nodes: The columns' ids. None for a network-wide covariate, which has one column.
        categories: None for a number.
        trajectories: Set when each trajectory has its own rows.
        fill: What a time without a value means, if the user has said so.
        mark: Whether the times mark the starts or the ends of their steps, if the user has said so.
        implied: Whether it only comes with the holidays or the nodes' attributes, which models read elsewhere.
        info: What the model knows about it, once that is settled.
        issued: When each row became known, if it is a forecast or may be revised. A time then has a row for each issue.
        issue_column: As in `CovariateInfo`.
        issue_delay: As in `CovariateInfo`. `issued` includes it.
        schemas: As in `CovariateInfo`, as are `codes` and `genuine`.
    """

    name: str
    kind: Kind
    values: np.ndarray
    times: pd.Index | None = None
    frequency: str | float | None = None
    nodes: tuple[str, ...] | None = None
    categories: tuple[str, ...] | None = None
    trajectories: Trajectories | None = None
    fill: Fill | None = None
    mark: Mark | None = None
    implied: bool = False
    info: CovariateInfo | None = None
    issued: pd.Index | None = None
    issue_column: str | None = None
    issue_delay: float = 0.0
    schemas: tuple[dict[str, Any], ...] = field(default=(), compare=False)
    codes: tuple[float, ...] = field(default=(), compare=False)
    genuine: tuple[float, ...] = field(default=(), compare=False)
