"""The largest sizes that settings may have. docs/scaling.md states them, and a test holds the two together.

Each lies above any real use, and stops a slip of the keyboard before it costs minutes. Sizes within the limits that
are too much together, or for the data, are left to the memory guards.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral

from datamodules.errors import UserError
from datamodules.machine.memory import size_text

_TRAINED_WEIGHT = 16  # bytes: a weight, its gradient and Adam's two moments
_USUAL_NETWORK = 64 * 64 * _TRAINED_WEIGHT  # one layer of width 64
_ABSURD = 10**15  # a larger value gets the estimate of this one
_UNITS = {"years": 365.25 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


@dataclass(frozen=True)
class Limit:
    """The most that a kind of size may be, and the `cost` of a larger one, in words."""

    most: int
    cost: Callable[[int], str]

    def require(self, flag: str, value: int, fix: str = "") -> None:
        """Refuse a value above the limit. `fix` is a further way out."""
        if value > self.most:
            cost = self.cost(min(int(value), _ABSURD))
            raise UserError(f"{flag} is {value:,}: {cost}", f"give at most {self.most:,}{fix}")


def time_text(seconds: float) -> str:
    """A duration, for a message."""
    unit = next((name for name, length in _UNITS.items() if seconds >= 2 * length), "seconds")
    return f"{seconds / _UNITS[unit]:,.0f} {unit}"


def _memory(what: str, size: Callable[[int], float]) -> Callable[[int], str]:
    return lambda value: f"{what} would take at least {size_text(size(value))}"


def _time(what: str, seconds: Callable[[int], float]) -> Callable[[int], str]:
    return lambda value: f"{what} would take {time_text(seconds(value))}"


WINDOW = Limit(20_000, _memory("64 such windows of 1,000 nodes", lambda steps: 64_000 * 5 * steps))
REACH = Limit(100_000, WINDOW.cost)  # of dilated convolutions, which pad a history to it
BLENDED_HORIZON = Limit(4_000, _memory("blending 64 such windows of 1,000 nodes", lambda steps: 64_000 * 20 * steps))
STRIDE = Limit(1_000_000, _memory("a series of 1,000 nodes with two such windows", lambda steps: 4_000 * steps))
BATCH = Limit(1_000_000, _memory("so many windows of 12 steps and 100 nodes", lambda windows: 6_000 * windows))
FOLDS = Limit(1_000, _time("even at a second each, so many trainings", float))
LEVELS = Limit(1_000, _memory("64 forecasts of 12 steps and 1,000 nodes", lambda levels: 768_000 * 4 * levels))
PATHS = Limit(100_000, _memory("one forecast of 12 steps and 1,000 nodes", lambda paths: 12_000 * 4 * paths))
WIDTH = Limit(16_384, _memory("training one square layer of that width", lambda width: _TRAINED_WEIGHT * width**2))
DEPTH = Limit(256, _memory("at a width of 64, a batch of 10,000 rows through so many", lambda n: 2_560_000 * n))
MEMBERS = Limit(256, _memory("at a width of 64, an update of so many", lambda n: (3 * _USUAL_NETWORK + 2**20) * n))
LAGS = Limit(1_000, _memory("64 windows of 1,000 nodes with so many lags", lambda lags: 64_000 * 10 * lags))
ORDER = Limit(200, _time("at a nanosecond a product, one Kalman pass of 10,000 values", lambda n: 1e-5 * n**3))
ITERATIONS = Limit(100_000, _time("even at 10 ms each, so many", lambda steps: steps / 100))
COUNT = Limit(10**9, _memory("so many readings of one node", lambda values: 4 * values))

DATA_LIMITS = {"history": WINDOW, "horizon": WINDOW, "stride": STRIDE, "batch_size": BATCH, "max_batch_size": BATCH}
# For any model, by the argument's name, or else by its last word.
MODEL_LIMITS = {
    name: limit
    for limit, names in [
        (WIDTH, "width hidden head bottleneck embedding latent basis filters feed_forward skip"),
        (WIDTH, "prototypes memories node_features rank group units"),
        (DEPTH, "layers blocks hops heads kernel attended convolved breaks interpolation dilation_growth"),
        (DEPTH, "substeps temporal_steps graph_steps"),
        (MEMBERS, "members environments tasks"),
        (LAGS, "cycles"),
        (REACH, "context"),
        (ORDER, "p d q"),
        (ITERATIONS, "trees steps"),
        (COUNT, "period periods span block rows samples neighbours series_steps autoregressive"),
        (COUNT, "curriculum sampling_decay warmup_epochs patch patch_stride"),
    ]
    for name in names.split()
}


def model_limit(name: str) -> Limit | None:
    """The limit of a model's argument, if it is a size."""
    return MODEL_LIMITS.get(name) or MODEL_LIMITS.get(name.rpartition("_")[2])


def require_model_sizes(arguments: Mapping[str, object]) -> None:
    """Refuse a size among a model's arguments that is out of bounds."""
    for name, value in arguments.items():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, Integral) and (limit := model_limit(name)):
                limit.require(f"--model.{name}", int(each))


def require_within_limits(settings: object) -> None:
    """Refuse a size among the `--data.*` flags that is out of bounds."""
    for name in (*DATA_LIMITS, "nearest"):
        if (value := getattr(settings, name)) is None:
            continue
        if value < 1:
            raise UserError(f"--data.{name} is {value}", "give a whole number of at least 1")
        if name in DATA_LIMITS:
            DATA_LIMITS[name].require(f"--data.{name}", value)
