"""A progress bar for work that happens inside one batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import RichProgressBar
from tqdm import tqdm


@contextmanager
def progress_bar(trainer: Trainer | None, title: str, total: int) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows one more step with its loss. It is silent where the trainer's own bar is."""
    outer = trainer.progress_bar_callback if trainer is not None and trainer.is_global_zero else None
    if isinstance(outer, RichProgressBar) and (display := outer.progress) is not None and display.live.is_started:
        task = display.add_task(title, total=total)  # a second live display would garble the first

        def update(loss: float) -> None:
            display.update(task, advance=1, description=f"{title}, loss {loss:.3g}")
            outer.refresh()

        try:
            yield update
        finally:
            display.remove_task(task)
        return
    # With disable=None, tqdm draws on a terminal alone.
    with tqdm(desc=title, total=total, leave=False, disable=True if outer is None else None) as bar:

        def show(loss: float) -> None:
            bar.set_postfix(loss=loss, refresh=False)
            bar.update()

        yield show
