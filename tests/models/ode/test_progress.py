from types import SimpleNamespace

from lightning.pytorch.callbacks import RichProgressBar

from models.ode.progress import progress_bar


def test_the_steps_and_the_loss_show_beneath_the_trainers_bar():
    outer = RichProgressBar()
    trainer = SimpleNamespace(progress_bar_callback=outer, is_global_zero=True, state=SimpleNamespace(fn="test"))
    outer._init_progress(trainer)
    try:
        with progress_bar(trainer, "Calibrating", 10) as show:
            show(0.5)
            show(0.25)
            (task,) = outer.progress.tasks
            assert (task.completed, task.total, task.description) == (2, 10, "Calibrating, loss 0.25")
        assert not outer.progress.tasks
    finally:
        outer._stop_progress()
