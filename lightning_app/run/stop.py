"""How a run's command ends early: on a signal, on SLURM's warning, or with another rank."""

import shlex
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

from lightning_app.cluster.job import requeue_on_signal, restarts
from lightning_app.cluster.signals import TERMINATED, Stopped, stop_on_sigterm
from lightning_app.report.streams import forgiving_output
from lightning_app.run.setup import RunSetup
from lightning_app.run.trainer import interruptions_explained, listed, lost_contact

Command = TypeVar("Command", bound=Callable[..., Any])


def stoppable(command: Command) -> Command:
    """Make a method of `Run` stop cleanly, say how to go on, and give up what it has `held`."""

    @wraps(command)
    def carry_out(run: RunSetup, *arguments: Any, **options: Any) -> Any:
        with (
            forgiving_output() if run.console.verbose else nullcontext(),
            interruptions_explained(lambda: _resume_command(run)),
            stop_on_sigterm(),
            requeue_on_signal(listed(run.trainer_settings.get("plugins")), lambda: _is_stuck(run)) as warned,
            ExitStack() as run.held,
        ):
            try:
                return command(run, *arguments, **options)
            except RuntimeError as error:
                if warned and lost_contact(error):  # rank 0 has requeued the job and stopped
                    raise Stopped(TERMINATED) from None
                raise

    return cast(Command, carry_out)


def _resume_command(run: RunSetup) -> str | None:
    """None where the folder has no checkpoint of this run."""
    if not hasattr(run, "plan") or "readings" not in run.plan.record or not run.folder.last.exists():
        return None
    if not run.plan.continues and run.folder.saved_at == run.plan.saved_at:
        return None
    return run.resume_with or f"shiftcast fit --ckpt_path {shlex.quote(str(run.folder.last))}"


def _is_stuck(run: RunSetup) -> bool:
    """Whether a requeued job has resumed a run and saved nothing since, as when an epoch outlasts the time limit."""
    resumed = hasattr(run, "plan") and run.plan.continues and "readings" in run.plan.record
    return resumed and restarts() > 0 and run.folder.saved_at == run.plan.saved_at
