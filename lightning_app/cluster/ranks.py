"""The processes of one run: starting them, and making them agree."""

import os
from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

from lightning.pytorch.plugins.environments import LightningEnvironment

from datamodules.errors import UserError
from lightning_app.cluster.job import job_id
from lightning_app.cluster.signals import launching_ranks
from lightning_app.run.trainer import make_trainer, quiet_lightning

T = TypeVar("T")


class Ranks:
    """The ranks that a Trainer with these settings has. Settings that do not suit the job are refused."""

    def __init__(self, settings: dict[str, Any]) -> None:
        own = {"strategy": deepcopy(settings.get("strategy", "auto")), "logger": False, "enable_progress_bar": False}
        with quiet_lightning():
            self._trainer = trainer = make_trainer(settings | own, [], trains=False)
        self.count, self.rank = trainer.world_size, trainer.global_rank
        self._cluster: Any = getattr(trainer.strategy, "cluster_environment", None)
        if self._cluster is None:
            return
        try:
            self._cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
        except ValueError as error:
            fix = "leave out --trainer.num_nodes and --trainer.devices, which then follow the job"
            raise UserError(str(error).partition(" HINT")[0], fix) from error
        if trainer.num_nodes > 1 and isinstance(self._cluster, LightningEnvironment) and not expects_other_machines():
            raise UserError(
                f"--trainer.num_nodes is {trainer.num_nodes}, but nothing has started this run on another machine",
                "start it with srun or torchrun, or give --trainer.num_nodes 1",
            )

    def agree(self, decide: Callable[[], T]) -> T:
        """Start and join the ranks, and give each what rank 0 decides. Its refusal too, so that none waits."""
        strategy = self._trainer.strategy
        if self.count == 1 or strategy.launcher is None:
            return decide()
        try:
            outcome: Any = decide() if self.rank == 0 else None
        except UserError as refusal:
            if self._trainer.num_nodes == 1 and not self._cluster.creates_processes_externally:
                raise  # no other rank exists yet
            outcome = refusal
        with quiet_lightning(), launching_ranks(strategy.launcher.kill):
            strategy.launcher.launch(strategy.setup_environment, trainer=self._trainer)
        if isinstance(outcome := strategy.broadcast(outcome), UserError):
            raise outcome
        return outcome


def expects_other_machines() -> bool:
    """Whether the user has set the variables that join machines without a launcher."""
    return "NODE_RANK" in os.environ or ("MASTER_PORT" in os.environ and job_id() is None)
