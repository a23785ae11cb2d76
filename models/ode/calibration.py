"""Fitting a model's unknowns to each window's own history, as it forecasts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from datamodules.batch import Batch, Edges
from datamodules.errors import UserError
from models.forecaster import Forecaster
from models.ode.progress import progress_bar

Unknowns = dict[str, Tensor]
_LOG_EVERY = 10


class Calibrated(Forecaster, ABC):
    """A model that is fitted anew to every window. Its `forward` calls `calibrate` and integrates on.

    A subclass defines `start` and `misfit`. As long as these treat each window by itself, so does the calibration:
    Adam scales every value separately, and the number of steps is fixed.

    Args:
        steps: Steps of each calibration.
        step_size: Adam's rate in the calibration. It falls to 0 along half a cosine.
    """

    divergence_fix = "lower --model.step_size, and check that window for extreme values"

    def __init__(self, steps: int = 300, step_size: float = 0.05, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if steps < 1 or not step_size > 0:
            raise UserError(
                f"a calibration of {steps} steps of size {step_size} fits nothing",
                "give --model.steps and --model.step_size positive values",
            )
        self.steps, self.step_size = steps, step_size
        self._steps_taken = 0

    @abstractmethod
    def start(self, batch: Batch) -> Unknowns:
        """The first guess of each unknown, `[batch, ...]`, on a scale without bounds such as the logarithm."""

    @abstractmethod
    def misfit(self, batch: Batch, start: Unknowns) -> Callable[[Unknowns], Tensor]:
        """The function to lower, from the unknowns to each window's loss `[batch]`. It is made once a calibration."""

    def calibrate(self, batch: Batch) -> Unknowns:
        """The unknowns that fit each window's history, detached. It works in inference mode and under autocast."""
        device = batch.history.device
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
            # A copy, because autograd cannot use tensors that were made in inference mode.
            batch = batch.inputs().select(torch.arange(len(batch), device=device))
            graph = batch.graph
            batch.graph = graph.cached(
                "copy", lambda: Edges(graph.num_nodes, graph.index.clone(), graph.weight.clone())
            )
            with self._reporting(batch) as report:
                return self.minimise(batch, report)

    def minimise(self, batch: Batch, report: Callable[[Tensor], None]) -> Unknowns:
        """Lower `misfit` with Adam, and `report` the windows' losses at every step."""
        start = self.start(batch)
        misfit = self.misfit(batch, start)
        unknowns = {name: value.clone(memory_format=torch.contiguous_format) for name, value in start.items()}
        values = [value.requires_grad_() for value in unknowns.values()]
        optimizer = torch.optim.Adam(values, self.step_size, betas=(0.9, 0.99), foreach=True)
        for step in range(self.steps):
            optimizer.param_groups[0]["lr"] = self.step_size * (1 + math.cos(math.pi * step / self.steps)) / 2
            optimizer.zero_grad()
            with torch.enable_grad():
                losses = misfit(unknowns)
                losses.sum().backward(inputs=values)  # a mean would tie each gradient to the batch's size
            report(losses.detach())
            optimizer.step()
        return {name: value.detach() for name, value in unknowns.items()}

    def require_finite(self, values: Tensor, batch: Batch, what: str) -> None:
        """Name the first window whose `values` `[batch, ...]` show that its calibration has diverged."""
        if not (finite := values.isfinite().reshape(len(batch), -1).all(1)).all():
            raise UserError(
                f"{type(self).__name__}'s calibration diverged for {batch.window_name(int(finite.int().argmin()))}: "
                f"{what} is not finite",
                self.divergence_fix,
            )

    @contextmanager
    def _reporting(self, batch: Batch) -> Iterator[Callable[[Tensor], None]]:
        """A function that checks one step's losses, shows them and logs them."""
        trainer, step = self.running_trainer, 0
        loggers = trainer.loggers if trainer is not None else []

        def report(losses: Tensor) -> None:
            nonlocal step
            if not math.isfinite(loss := float(losses.mean())):  # the step's one host-device sync
                self.require_finite(losses, batch, f"its loss at step {step}")
            show(loss)
            if step % _LOG_EVERY == 0 or step == self.steps - 1:
                for logger in loggers:
                    logger.log_metrics({"calibration/loss": loss}, self._steps_taken)
            step += 1
            self._steps_taken += 1

        with progress_bar(trainer, f"Calibrating {len(batch)} window{'s' * (len(batch) > 1)}", self.steps) as show:
            yield report
