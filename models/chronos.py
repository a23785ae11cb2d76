"""Chronos-2 and Chronos-3, which are pretrained on many other series.

Ansari and others (2025), "Chronos-2: from univariate to universal forecasting". The networks and their pipelines are
those of the package chronos-forecasting. A task is one group of nodes in one window.
"""

from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.errors import UserError, some
from datamodules.info import DataInfo
from datamodules.windows.gather import Extra, Windows
from models.core.defaults import RunDefaults
from models.core.forecast import Forecast
from models.core.kept_forecasts import KeptForecasts
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.losses import L1, Quantile, pinball
from models.online.distribution import KNOTS, MEDIAN, quantiles
from models.pretrained.context import LongContext, covariates_of, readings_of
from models.pretrained.groups import linked_groups, random_groups
from models.pretrained.weights import load_pipeline

Task = dict[str, Any]  # the package's `PreparedInput`

_TOKENS_AT_ONCE, _MOST_ROWS = {"cpu": 2048, "other": 32_768}, 256  # attention across a call's rows is quadratic in them
_UNTRAINED_PARTS = ("aggregation_head.", "text.", "frame.")  # of Chronos-3. No forecast here reads them.


class Chronos(Forecaster):
    """A pretrained transformer, which forecasts with no training. It reads the whole past, and linked nodes together.

    Args:
        name: A model on Hugging Face, or a folder with its config.json and model.safetensors.
        revision: Its branch, tag or commit. A checkpoint holds the commit that was used.
        context: The most steps to read. By default as many as the network can. Time grows in proportion.
        group: The most nodes that are forecast together. 1 forecasts each alone.
        grouping: Take the groups from the "links", or at "random".
        fine_tune: Train the weights. A --trainer.max_steps or --trainer.max_epochs turns it on.
        tasks: How many pairs of a window and a group one update learns from.
        learning_rate: The optimiser's rate.
    """

    transferable = reads_covariates = own_quantiles = pretrained = True
    fitted_by = (L1, Quantile)
    adjustable = ("context", "group", "grouping")
    run_defaults = RunDefaults(trainer={"gradient_clip_val": 1}, with_a_length={"fine_tune": True})

    def __init__(
        self,
        name: str = "amazon/chronos-2",
        revision: str | None = None,
        context: int | None = None,
        group: int = 16,
        grouping: Literal["links", "random"] = "links",
        fine_tune: bool = False,
        tasks: int = 4,
        learning_rate: float = 1e-5,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(1, context=1 if context is None else context, group=group, tasks=tasks)
        self.source, self.context, self.group, self.grouping = (name, revision), context, group, grouping
        self.fine_tune, self.tasks, self._pipeline_of = fine_tune, tasks, None
        self.fitted_by = None if fine_tune else self.fitted_by  # type: ignore[assignment]

    def idle_settings(self) -> dict[str, str]:
        return {} if self.fine_tune else {"tasks": "--trainer.max_steps"}

    def default_callbacks(self) -> Sequence[Callback]:
        return [] if self.fine_tune else [KeptForecasts()]

    def learn_statistics(self, info: DataInfo, train: Windows) -> Self:
        if static := [each.name for each in info.covariates if each.kind == "static"]:
            raise UserError(f"Chronos cannot use static covariates, and the data has {some(static)}", "leave them out")
        self._load()  # before `build`, which may first be tried on shapes alone
        return super().learn_statistics(info, train)

    def _load(self) -> None:
        if self._pipeline_of != self.source:
            self.pipeline, *source = load_pipeline(*self.source)
            self.source = self._pipeline_of = tuple(source)  # type: ignore[assignment]

    def build(self) -> None:
        self._load()
        self.network: Any = self.pipeline.model.train(self.training and self.fine_tune)
        for name, weight in self.network.named_parameters():
            weight.requires_grad_(self.fine_tune and not name.startswith(_UNTRAINED_PARTS))
        if self.info.horizon > (most := self.pipeline.model_prediction_length):
            raise UserError(f"this Chronos forecasts {most:,} steps at most", "lower --data.horizon")

    @property
    def steps(self) -> int:
        """How many it reads."""
        return min(self.context or self.pipeline.model_context_length, self.pipeline.model_context_length)

    def extras(self) -> Sequence[Extra]:
        return [LongContext(self.steps)]

    @property
    def learns(self) -> bool:
        return self.fine_tune

    def train(self, mode: bool = True) -> Self:
        return super().train(mode and self.fine_tune)

    # Forecasting

    def forward(self, batch: Batch) -> Tensor:
        output = self._quantiles(batch, self.loss.quantiles or (0.5,))
        return output if self.loss.quantiles else output[..., 0]

    def forecast_distribution(self, batch: Batch) -> Forecast:
        if self.loss.quantiles or type(self).forward is not Chronos.forward:
            return self.forecast(batch)
        knots = self._checked(lambda part: self._quantiles(part, KNOTS), batch)
        return Forecast(median := knots[..., MEDIAN], offsets=(knots - median[..., None]).sort(-1).values)

    def _quantiles(self, batch: Batch, levels: Sequence[float]) -> Tensor:
        """`[batch, step, node, channel, level]`. No call holds two windows, so none can read another's future."""
        groups, horizon, made = self._groups(batch), self.info.horizon, []
        order = torch.tensor([node for group in groups for node in group]).argsort()
        for window in range(len(batch)):
            tasks = self._tasks(batch.select(slice(window, window + 1)), groups)
            tokens = 2 + tasks[0]["context"].shape[1] // self.network.chronos_config.input_patch_size
            rows = min(_MOST_ROWS, max(1, _TOKENS_AT_ONCE.get(self.device.type, _TOKENS_AT_ONCE["other"]) // tokens))
            found = torch.cat(self.pipeline.predict(tasks, horizon, batch_size=rows, cross_learning=False))
            made.append(found.unflatten(0, (len(order), -1))[order].permute(3, 0, 1, 2))
        return quantiles(torch.stack(made).to(batch.history), levels, self.pipeline.quantiles)

    def _groups(self, batch: Batch) -> list[list[int]]:
        make = linked_groups if self.grouping == "links" else random_groups
        return batch.graph.cached((self.grouping, self.group), lambda: make(batch.graph, self.group))

    def _tasks(self, window: Batch, groups: list[list[int]]) -> list[Task]:
        """On the CPU. A task's rows are its nodes' channels, the past covariates, and the future ones."""
        readings, horizon = readings_of(window, self.steps)[0].detach().cpu(), self.info.horizon
        first = int(readings.isfinite().flatten(1).any(1).int().argmax())  # earlier steps would be padding alone
        covariates = [
            (past[0].cpu(), future if future is None else future[0].cpu())
            for past, future in covariates_of(window, self.steps)
        ]

        def rows(values: Tensor, nodes: list[int]) -> Tensor:
            return (values if values.shape[1] == 1 else values[:, nodes]).flatten(1).T

        tasks = []
        for nodes in groups:
            context = torch.cat([rows(each[first:], nodes) for each in (readings, *(past for past, _ in covariates))])
            known = torch.cat([torch.zeros(0, horizon), *(rows(x, nodes) for _, x in covariates if x is not None)])
            future = functional.pad(known, (0, 0, len(context) - len(known), 0), value=torch.nan)
            targets = len(nodes) * readings.shape[2]
            counts = {"n_targets": targets, "n_covariates": len(context) - targets, "n_future_covariates": len(known)}
            tasks.append({"context": context, "future_covariates": future, **counts})
        return tasks

    # Fine-tuning

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """On the network's own scale, for a few tasks. For the absolute error it takes all the network's quantiles."""
        (target, mask), groups, errors, masks = batch.truth(), self._groups(batch), [], []
        patches = -(-self.info.horizon // self.pipeline.model_output_patch_size)
        for drawn in torch.randperm(len(batch) * len(groups))[: self.tasks].tolist():
            window, nodes = drawn // len(groups), groups[drawn % len(groups)]
            (task,) = self._tasks(batch.inputs().select(slice(window, window + 1)), [nodes])
            context, future = (task[name].to(self.device) for name in ("context", "future_covariates"))
            together = torch.zeros(len(context), dtype=torch.long, device=self.device)
            output = self.network(context, group_ids=together, future_covariates=future, num_output_patches=patches)
            made = output.quantile_preds[: task["n_targets"], :, : self.info.horizon]
            scale = self.network.instance_norm(context[: len(made)])[1]
            made = self.network.instance_norm(made.flatten(1).float(), scale)[0].view(made.shape).mT
            truth, observed = (each[window, :, nodes].flatten(1).T for each in (target, mask))
            errors.append(self._errors(made, self.network.instance_norm(truth, scale)[0]))
            masks.append(observed & context[: len(made)].isfinite().any(1, keepdim=True))
        return {"loss": self.loss.reduce(torch.cat(errors), torch.cat(masks))}

    def _errors(self, made: Tensor, truth: Tensor) -> Tensor:
        own = tuple(self.pipeline.quantiles)
        if isinstance(self.loss.pointwise, L1):
            return 2 * pinball(made, truth, own)
        made = quantiles(made, self.loss.quantiles or (0.5,), own)
        return self.loss(made if self.loss.quantiles else made[..., 0], truth)

    # A checkpoint names the weights, and holds them only where they have changed

    def state_dict(self, *arguments: Any, **named: Any) -> Any:
        return super().state_dict(*arguments, **named) if self.fine_tune else named.get("destination", {})

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        return super().load_state_dict(state_dict or nn.Module.state_dict(self), strict, assign)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["shiftcast"]["pretrained"] = dict(zip(("name", "revision"), self.source, strict=True))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["shiftcast"]["pretrained"]
        self.source = stored["name"], stored["revision"]
        super().on_load_checkpoint(checkpoint)
