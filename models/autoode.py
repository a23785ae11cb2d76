"""AutoODE: known equations, whose parameters and unobserved state are estimated from each window's history.

Wang, Maddix, Faloutsos, Wang and Yu (2021), "Bridging physics-based and data-driven modeling for learning dynamical
systems", Algorithm 1.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal

import pandas as pd
import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.errors import UserError, some
from models.core.defaults import SearchSpace
from models.core.limits import require_at_least
from models.losses import MSE
from models.ode.calibration import Calibrated, Unknowns
from models.ode.least_squares import LeastSquares
from models.ode.shooting import Shooting
from models.ode.system import System
from models.ode.systems import Sine


class AutoODE(Calibrated):
    """Fits a system of differential equations to each window through RK4, and integrates on. Nothing is trained.

    Each node is a copy of the system, with a channel for each observed variable. A table whose columns are named
    after the variables is one copy. Variables that the data lacks are estimated with the parameters.

    Args:
        system: Sine (the default), LotkaVolterra, FitzHughNagumo, SEIR, or your own subclass of System.
        observed: The variable that each channel measures, where the channels have other names.
        bounds: Other bounds for some parameters or first values, as {name: [low, high]}. Equal ones fix the value.
        method: How the squared error is lowered. The paper's adam needs several hundred steps.
        steps: Steps of each calibration.
        substeps: RK4 steps between two readings. Fast systems need more.
        skip: Leave out so many readings at the start of the history, where it is too stiff for fixed steps.
    """

    adjustable = None
    fitted_by = (MSE,)
    divergence_fix = "raise --model.substeps or --model.skip, set --model.bounds, or check that window's readings"
    search_space: ClassVar[SearchSpace] = {
        "model.steps": [10, 20, 40, 80],
        "model.substeps": [1, 2, 4, 8],
    }

    def __init__(
        self,
        system: System | None = None,
        observed: list[str] | None = None,
        bounds: dict[str, tuple[float, float]] | None = None,
        method: Literal["levenberg_marquardt", "adam"] = "levenberg_marquardt",
        steps: int = 40,
        substeps: int = 4,
        skip: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(steps=steps, **kwargs)
        self.system, self.observed, self.method = system or Sine(), observed, method
        self.substeps, self.skip = substeps, skip
        require_at_least(1, substeps=substeps)
        self.system.check()
        self.unknowns = {**self.system.variables, **self.system.parameters}
        for name, (low, high) in (bounds or {}).items():
            if name not in self.unknowns:
                raise UserError(
                    f"{type(self.system).__name__} has no {name!r} to bound", f"choose from {some(self.unknowns, 30)}"
                )
            self.unknowns[name] = replace(self.unknowns[name], low=low, high=high)

    def idle_settings(self) -> dict[str, str]:
        return {} if self.method == "adam" else {"step_size": "--model.method adam"}

    def build(self) -> None:
        info, variables = self.info, {name.casefold(): name for name in self.system.variables}
        if not 0 <= self.skip <= info.history - 2:
            raise UserError(
                f"AutoODE needs at least 2 readings, and is to skip {self.skip} of {info.history}",
                "raise --data.history, or give --model.skip a smaller value that is not negative",
            )
        columns = self.observed is None and info.num_channels == 1 and {*map(str.casefold, info.nodes)} <= {*variables}
        self.transferable = not columns  # otherwise the nodes are the variables
        names = info.nodes if columns else self.observed or info.channels
        self.measured = [variables[name.casefold()] for name in names if name.casefold() in variables]
        if not len(set(self.measured)) == len(names) == (info.num_nodes if columns else info.num_channels):
            raise UserError(
                f"{some(names)} does not name one variable of {type(self.system).__name__} for each channel",
                f"name the data's columns after its variables ({some(self.system.variables, 30)}), or list the "
                f"variable of each channel ({some(info.channels)}) in --model.observed",
            )

    def forward(self, batch: Batch) -> Tensor:
        device, batch = batch.history.device, _with_float64(batch)
        fitted, problem = self.calibrate(batch), self._problem(batch)
        offsets, last = (_by_problem(fitted[name]) for name in ("offsets", "last"))
        with torch.autocast(last.device.type, enabled=False):
            future = problem.onward(offsets, last, batch.query_times.shape[1])  # step 4
        future = future[:, [list(self.system.variables).index(name) for name in self.measured]]
        forecast = future.unflatten(2, (len(batch), -1)).permute(2, 0, 3, 1).float()
        self.require_finite(forecast, batch, "its forecast")
        return (forecast if self.transferable else forecast.mT).to(device)

    def calibrate(self, batch: Batch) -> Unknowns:
        return super().calibrate(_with_float64(batch))

    def start(self, batch: Batch) -> Unknowns:
        return {"offsets": _by_window(self._problem(batch).zeros(), batch)}

    def misfit(self, batch: Batch, start: Unknowns) -> Callable[[Unknowns], Tensor]:
        problem = self._problem(batch)
        return lambda fitted: _by_window(problem.loss(problem.path(_by_problem(fitted["offsets"]))), batch).sum(1)

    def minimise(self, batch: Batch, report: Callable[[Tensor], None]) -> Unknowns:
        problem = self._problem(batch)
        if self.method == "adam":
            offsets = _by_problem(super().minimise(batch, report)["offsets"])
            path = problem.path(offsets)
        else:
            offsets, path = LeastSquares(problem).solve(self.steps, lambda loss: report(_by_window(loss, batch).sum(1)))
        found = {"offsets": offsets, "values": problem.values(offsets), "last": path[-1]}
        found["rmse"] = problem.loss(path).sqrt() * problem.size
        return {name: _by_window(value, batch) for name, value in found.items()}

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        columns = [f"first_{name}" for name in self.system.variables] + list(self.system.parameters)
        parts = []
        for domain, batch in samples.items():
            fitted, nodes = self.calibrate(batch), batch.nodes if self.transferable else ("all",)
            index = pd.MultiIndex.from_product(
                [[domain], batch.origin.tolist(), nodes], names=["domain", "step", "node"]
            )
            values = torch.cat([fitted["values"], fitted["rmse"][..., None]], -1).flatten(0, 1)
            parts.append(pd.DataFrame(values.cpu().numpy(), index, [*columns, "history_rmse"]))
        return {"fitted_parameters": pd.concat(parts).reset_index(allow_duplicates=True)}

    def _problem(self, batch: Batch) -> Shooting:
        history = batch.history.double()  # the normal equations square the fit's condition number

        def by_variable(values: Tensor) -> dict[str, Tensor]:
            values = (values if self.transferable else values.mT)[:, self.skip :]
            return dict(zip(self.measured, values.permute(3, 1, 0, 2).flatten(2), strict=True))

        interval = 1.0 if isinstance(self.info.frequency, str) else float(self.info.frequency)
        readings, seen = by_variable(history), by_variable(batch.history_mask)
        return Shooting(self.system, self.unknowns, readings, seen, interval, self.substeps)


def _with_float64(batch: Batch) -> Batch:
    """The batch where it can be solved. Apple's GPUs have neither float64 nor `lu_solve`, so the CPU takes over."""
    return batch.to(torch.device("cpu")) if batch.history.is_mps else batch


def _by_window(values: Tensor, batch: Batch) -> Tensor:
    """From `[..., problem]` to `[window, copy, ...]`."""
    return values.movedim(-1, 0).unflatten(0, (len(batch), -1))


def _by_problem(values: Tensor) -> Tensor:
    """Undo `_by_window`."""
    return values.flatten(0, 1).movedim(0, -1)
