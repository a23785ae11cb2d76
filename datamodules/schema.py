"""Everything that was decided in reading a table. A checkpoint holds it, and later tables are read by it.

A column is named by its key in `Table.keys`: its name, or `column 3` where that is blank or taken.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

Role = Literal["time", "node", "channel", "trajectory", "reading", "covariate", "attribute", "status", "id", "unused"]
KEY_ROLES = ("time", "node", "channel", "trajectory")


@dataclass(frozen=True)
class Clock:
    """How times are written.

    Attributes:
        columns: The column of each part: time (a date, or a whole time), clock, zone, year, quarter, month, week,
            yearday, day, hour, minute, interval (of an hour) or slot (of a day).
        format: A strptime pattern, number, excel, a unix_ form, epiweek or isoweek. None for spelled dates.
        order: dmy, mdy or ymd, for dates such as 01/02/03.
        numbering: What the numbers within a day are: hours, hhmm, or periods.
        period: The seconds in a period.
        first: The number of a day's first period.
        ending: Whether periods are dated by their ends.
        day_starts: The seconds of the day before which a row belongs to the next date.
        zone: The zone that the file names for its times.
        timezone: The network's zone.
    """

    columns: dict[str, str] = field(default_factory=dict)
    format: str | None = None
    order: str | None = None
    numbering: str | None = None
    period: int = 3600
    first: int = 0
    ending: bool = False
    day_starts: int = 0
    zone: str | None = None
    timezone: str | None = None


@dataclass(frozen=True)
class Layout:
    """How cells become rows of readings.

    Attributes:
        roles: The role of each column whose name is no time.
        across: What the other columns' names are: dates, years (or 20240131), clocks, numbers, days or months.
        groups: The words beside the time in the names of such readings, such as `flow` in `flow 6:00`.
        validity: For each column that marks readings as not valid, its column of readings, or "" for all.
        filled: The columns whose blanks mean "as above".
        decimal: point or comma, where the cells show it. It holds for tables with this `separator`.
        array: The array that holds the readings, with its `axes`, in a file of arrays.
    """

    roles: dict[str, Role] = field(default_factory=dict)
    clock: Clock = Clock()
    across: str | None = None
    groups: tuple[str, ...] = ()
    validity: dict[str, str] = field(default_factory=dict)
    filled: tuple[str, ...] = ()
    events: bool = False
    na_values: tuple[str, ...] = ()
    decimal: str | None = None
    separator: str | None = None
    array: str | None = None
    axes: tuple[str, ...] = ()

    def having(self, *roles: str) -> list[str]:
        return [column for column, role in self.roles.items() if role in roles]


@dataclass(frozen=True)
class Grid:
    """How rows are put on a grid of times. `start`, `snap`, `duplicates` and `max_gap` are the flags of those names.

    Attributes:
        regular: False where the rows keep their own times, however uneven.
        origin: A time, in ticks, at which a step starts, where times are moved back to their steps.
        wall_clock: Whether steps keep to the local clock through its changes.
        sparse: Whether the rows add to others, so that no two of them need be one step apart.
    """

    frequency: str | float | None = None
    regular: bool = True
    start: str | None = None
    snap: bool = False
    origin: float | None = None
    wall_clock: bool = False
    duplicates: str = "error"
    max_gap: int | None = None
    sparse: bool = False


@dataclass(frozen=True)
class Schema:
    """What `infer` decided about a table.

    Attributes:
        nodes: The nodes that were read. They are readings in any later table, as are the `channels`.
        left_out: The nodes, and in `left_out_channels` the channels, that are totals or that a flag ignores.
        codes: For each channel, the numbers that stand for no reading.
        spared: For each channel, the nodes where some of those numbers are ordinary readings, with the numbers.
        genuine: For each channel, the usual codes, such as 999, that its readings reach. -1 stands for any negative
            number. None of them is taken for a code later.
    """

    layout: Layout = Layout()
    grid: Grid = Grid()
    nodes: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    left_out_channels: tuple[str, ...] = ()
    codes: dict[str, tuple[float, ...]] = field(default_factory=dict)
    spared: dict[str, dict[str, tuple[float, ...]]] = field(default_factory=dict)
    genuine: dict[str, tuple[float, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, nodes: tuple[str, ...], channels: tuple[str, ...], frequency: str | float) -> "Schema":
        """What is known of a series whose table is not: that of a named dataset, or of an older checkpoint."""
        return cls(grid=Grid(frequency), nodes=tuple(nodes), channels=tuple(channels))

    def state(self) -> dict[str, Any]:
        """The same as plain values."""
        return asdict(replace(self, nodes=())) | {"nodes": self.nodes}  # asdict would copy each id

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Schema":
        layout = Layout(**state["layout"] | {"clock": Clock(**state["layout"]["clock"])})
        parts: dict[str, Any] = {"layout": layout, "grid": Grid(**state["grid"])}
        return cls(**state | parts)
