"""Feature groups from covariates. Each feature is a fixed weighted sum over a covariate's window."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from datamodules.covariates.covariate import CovariateInfo
from datamodules.errors import some
from datamodules.info import DataInfo
from datamodules.windows.gather import Windows
from models.hybrid_parts.evidence import Evidence
from models.hybrid_parts.recent import trend_reach
from models.hybrid_parts.rows import FeatureGroup, Features, Rows, Scaled, Width
from models.layers.covariate_inputs import encode
from models.layers.log_scale import squash

_CHANCE, _SURE = 3.5, 6.0  # evidence up to the first is taken for chance, and from the second for certain
_FAINTEST = 0.01  # the size of the inputs of a covariate without evidence
_RECENT, _SPANS = 3, (3, 7)  # the latest values that are features, and the steps that are summed for others
_STRONGEST = 2  # how many lags with evidence each step sees
_SLOW = 0.5  # a number that varies less within a window, in standard deviations, is measured from the window's mean
_SAMPLE_VALUES = 500_000


def summarise_covariates(
    train: Windows, info: DataInfo, steady: Callable[[Tensor], Tensor], periods: Sequence[float]
) -> dict[str, Tensor]:
    """For each covariate by time: its evidence at each lag, and how much it varies within a window."""
    timed = [each for each in info.covariates if each.kind != "static"]
    if not timed or not len(train):
        return {}
    evidence, found = Evidence(train, steady, periods), {}
    batch = train.sample(max(8, min(256, _SAMPLE_VALUES // (info.num_nodes * (info.history + info.horizon)))))
    for each in timed:
        values = encode(batch, each)[..., 0]
        found[f"evidence {each.name}"] = evidence.by_lag(each)
        found[f"variation {each.name}"] = (values - values[:, : info.history].mean(1, True)).square().mean().sqrt()
    return found


def covariate_groups(info: DataInfo, screen: bool) -> list[FeatureGroup]:
    """A group for each covariate. With `screen`, its inputs are only as large as its evidence allows."""
    timed = [Timed(info, each, screen) for each in info.covariates if each.kind != "static"]
    static = [Static(each) for each in info.covariates if each.kind == "static"]
    return [*timed, *static, *([Response()] if any(each.size > _FAINTEST for each in timed) else [])]


def screening_notes(groups: Sequence[FeatureGroup]) -> list[str]:
    """A sentence on the covariates that count for little."""
    faint = [each.covariate.name for each in groups if isinstance(each, Timed) and each.size < 0.1]
    note = (
        f"The training data shows no clear effect of {some(faint, 10)}, so Hybrid gives those covariates little "
        "weight. To give them the same as any other, fit with --model.screen false."
    )
    return [note] if faint else []


def _of_rows(inputs: Tensor, rows: Rows) -> Tensor:
    """From `[batch, time, node or 1, feature]` to `[row, time, feature]`."""
    return inputs[rows.window, :, rows.node if inputs.shape[2] > 1 else 0]


class Response(FeatureGroup):
    """A move of the training data's usual size, since a covariate may stir a node that has been quiet."""

    width = Width(corrections=1)

    def forward(self, rows: Rows, prepared: None) -> Features:
        return Features(corrections=[rows.usual_unit * trend_reach(rows)])


class Static(FeatureGroup):
    """A fact about the node."""

    def __init__(self, covariate: CovariateInfo) -> None:
        super().__init__()
        self.covariate, self.width = covariate, Width(features=covariate.width)

    def prepare(self, scaled: Scaled, steps: Tensor) -> Tensor:
        return squash(encode(scaled.batch, self.covariate))

    def forward(self, rows: Rows, prepared: Tensor) -> Features:
        return Features(features=[_of_rows(prepared, rows)[:, 0].T[..., None]])


class Timed(FeatureGroup):
    """A past or a future covariate: its latest values and sums, and for each step its values at the lags that matter.

    A number's values at those lags are corrections too, so that a linear effect is one gate.
    """

    summaries: Tensor  # [feature, time]
    at_steps: Tensor  # [feature, step, time]
    effects: Tensor  # [move, step, time]

    def __init__(self, info: DataInfo, covariate: CovariateInfo, screen: bool) -> None:
        super().__init__()
        evidence = info.statistics.get(f"evidence {covariate.name}", torch.zeros(1))
        variation = float(info.statistics.get(f"variation {covariate.name}", 1))
        share = float(((evidence.max() - _CHANCE) / (_SURE - _CHANCE)).clamp(0, 1))
        self.covariate, self.history, self.size = covariate, info.history, max(_FAINTEST, share**2) if screen else 1.0
        self.stretch = 1 / max(variation, 1e-3) if covariate.categories is None and 0 < variation < _SLOW else None

        future, origin = covariate.kind == "future", info.history - 1
        known = info.history + info.horizon * future
        pick = torch.eye(info.history + info.horizon)[:, :known]  # a step that is not known has a row of zeros
        ahead = torch.arange(info.history, info.history + info.horizon)
        strongest = evidence.argsort(descending=True, stable=True)[:_STRONGEST].tolist()
        lags = sorted({*([0, 1] if future else []), *(lag for lag in strongest if evidence[lag] > _CHANCE)})
        summaries = [pick[origin - lag] for lag in range(min(_RECENT, info.history))]
        summaries += [pick[origin + 1 - span : origin + 1].sum(0) / span**0.5 for span in _SPANS if span <= origin]
        at_steps = [pick[ahead - lag] for lag in lags]
        effects = [*at_steps, *(pick[origin - lag].expand(info.horizon, -1) for lag in lags if lag <= origin)]
        if future:
            so_far = pick[ahead].cumsum(0) / (ahead - origin).sqrt()[:, None]
            at_steps, effects = [*at_steps, so_far, pick[ahead] - pick[origin]], [*effects, so_far]
        effects = effects if covariate.categories is None else []
        for name, parts in {"summaries": summaries, "at_steps": at_steps, "effects": effects}.items():
            weights = torch.stack(parts) if parts else torch.zeros(0, info.horizon, known)
            self.register_buffer(name, weights, persistent=False)
        self.width = Width((len(summaries) + 1) * covariate.width, len(at_steps) * covariate.width, 0, len(effects))

    def prepare(self, scaled: Scaled, steps: Tensor) -> Tensor:
        return encode(scaled.batch, self.covariate)

    def forward(self, rows: Rows, prepared: Tensor) -> Features:
        values = _of_rows(prepared, rows)
        level = values[:, : self.history].mean(1, keepdim=True)
        if self.stretch is not None:
            values = torch.cat([(values - level)[..., :1] * self.stretch, values[..., 1:]], dim=-1)
        with torch.autocast(values.device.type, enabled=False):
            features = torch.cat([torch.einsum("ft,rtw->fwr", self.summaries, values), 2 * level.permute(1, 2, 0)])
            at_steps = torch.einsum("fst,rtw->fwsr", self.at_steps[:, rows.steps], values)
            corrections = self.effects[:, rows.steps] @ values[..., 0].T
        return Features(
            features=[self.size * squash(features).flatten(0, 1)[..., None]],
            step_features=[self.size * squash(at_steps).flatten(0, 1)[..., None]],
            corrections=list(self.size * corrections[..., None] * rows.usual_unit),
        )
