"""What one table shows of a benchmark's runs."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

from datamodules.errors import UserError
from lightning_app.report.score_table import frozen_name

METRICS = {"mae": "MAE", "rmse": "RMSE", "mape": "MAPE", "l1_relative": "L1 relative error in %", "wis": "WIS"}
METRICS |= {"pinball": "pinball loss", "width": "interval width", "r2": "1 - R²", "discrepancy": "discrepancy"}
_ROLLOUT_METRICS = {key: METRICS[key] for key in ("mae", "rmse", "l1_relative")}
_ROLLOUT_METRICS |= {"l1_relative_mean": "mean L1 relative error in %"}
_FORMS = ("observed", "free_running")
_ALL = (None, "all")


@dataclass(frozen=True)
class Measure:
    """One error of a run in a domain. `label` tells it from its view's others, and `group` from those of its metric."""

    label: str
    group: str
    metric: str
    step: int | None
    channel: str | None
    rollout: str | None

    @property
    def metric_name(self) -> str:
        return _metric_name(self.metric)


@dataclass(kw_only=True)
class View:
    """One table's choice of runs and scores. docs/benchmarks.md describes the keys."""

    title: str
    note: str = ""
    metric: str | list[str] = "mae"
    step: int | list[int | str] | None = None
    channel: str | list[str] | None = None
    rollout: str | list[str] | None = None
    domains: list[str] | None = None
    tasks: list[str] | None = None
    methods: list[str] | None = None
    naive: list[str] | None = None
    mean: str | None = None
    reference: str | None = None
    costs: bool | list[str] = False
    layout: str | None = None
    paper: dict[str, dict[str, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key in ("domains", "tasks", "methods", "naive"):
            if (names := getattr(self, key)) is not None:
                setattr(self, key, [str(name) for name in listed(names)])
        self.reference = None if self.reference is None else str(self.reference)
        self.title, self.note = str(self.title), str(self.note or "")
        self._check()
        self.paper = {str(method): {str(k): v for k, v in row.items()} for method, row in self.paper.items()}

    def _check(self) -> None:
        choices = {"metric": list(_ROLLOUT_METRICS if self.rollout else METRICS)}
        for key, known in (choices | ({} if self.rollout is None else {"rollout": list(_FORMS)})).items():
            if wrong := [each for each in listed(getattr(self, key)) if each not in known]:
                raise UserError(f"`{key}` is {wrong[0]!r}", f"choose one of {', '.join(known)}")
        if self.mean not in (None, "domains", "tasks"):
            raise UserError(f"`mean` is {self.mean!r}", "choose domains or tasks")
        if self.layout not in (None, "paper"):
            raise UserError(f"`layout` is {self.layout!r}", "write layout: paper, or leave it out")
        if not all(step in _ALL or (isinstance(step, int) and step) for step in listed(self.step)):
            raise UserError(f"`step` is {self.step!r}", "count steps from 1, or write -1 for the last, or all")
        if empty := [key for key in ("metric", "step", "channel", "rollout") if getattr(self, key) == []]:
            raise UserError(f"`{empty[0]}` is an empty list", "name a value, or leave the key out")
        if sum(each is not None for each in (self.step, self.channel, self.rollout)) > 1:
            raise UserError("runs are scored by `step`, by `channel` or by `rollout`", "set the others to null")
        rows = self.paper.values() if isinstance(self.paper, dict) else [None]
        if not all(isinstance(row, dict) and all(isinstance(x, int | float) for x in row.values()) for row in rows):
            raise UserError("`paper` is no table of numbers", "write paper: {method: {column: 2.38}}")

    def has_task(self, task: str) -> bool:
        return self.tasks is None or task in self.tasks

    def has_method(self, method: str) -> bool:
        """Whether it shows that method's runs, frozen or not."""
        return self.methods is None or method in self.methods or frozen_name(method) in self.methods

    @property
    def timed_tasks(self) -> list[str]:
        """The tasks that `costs` names, if any."""
        return [] if isinstance(self.costs, bool | None) else [str(name) for name in listed(self.costs)]

    def measures(self) -> list[Measure]:
        """Every combination of the listed metrics, steps, channels and rollouts."""
        lists = [list(dict.fromkeys(listed(each))) for each in (self.metric, self.step, self.channel, self.rollout)]
        found = []
        for metric, step, channel, rollout in product(*lists):
            names = (_metric_name(metric), _step_name(step), str(channel or "all"), rollout)
            parts = [name if len(values) > 1 else "" for name, values in zip(names, lists, strict=True)]
            label, group = (" ".join(filter(None, each)) for each in (parts, parts[1:]))
            step, channel = None if step in _ALL else step, None if channel in _ALL else str(channel)
            found.append(Measure(label, group, metric, step, channel, rollout))
        return found

    def describe(self) -> str:
        """What the figures are, as in "MAE at the last step"."""
        first, *others = self.measures()
        same = {key for key, value in vars(first).items() if all(getattr(each, key) == value for each in others)}
        words = [_metric_name(first.metric) if "metric" in same else "errors"]
        if first.step is not None and "step" in same:
            words.append(f"at {'the ' * (first.step == -1)}{_step_name(first.step)}")
        if first.channel is not None and "channel" in same:
            words.append(f"of {first.channel}")
        if first.rollout is not None:
            words.append(f"of {first.rollout.replace('_', '-')} rollouts" if "rollout" in same else "of rollouts")
        return " ".join(words)


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _metric_name(metric: str) -> str:
    return (METRICS | _ROLLOUT_METRICS)[metric]


def _step_name(step: int | str | None) -> str:
    return "all steps" if step in _ALL else "last step" if step == -1 else f"step {step}"
