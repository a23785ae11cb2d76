import signal

import pytest

from tests.support import write_files


@pytest.fixture
def fit(tmp_path):
    """A tiny `fit` of a model that can signal itself. An epoch has 3 batches, and a validation 1."""
    flags = ["--model=tests.job_probes.Signalled", *write_files(tmp_path), "--data.batch_size=32"]
    return ["fit", *flags, "--trainer.max_epochs=3", "--pictures=false", "--monitor=false"]


@pytest.fixture
def stopped(shiftcast, monkeypatch, capsys):
    """Run a command that gets a real signal `at` a batch, check that it stops, and return its error output."""
    from tests.job_probes import BATCHES

    def run(at, *line):
        BATCHES.clear()
        with monkeypatch.context() as patch:
            patch.setenv("SIGNAL_AT", at)
            with pytest.raises(SystemExit, match="143"):
                shiftcast(*line)
        return capsys.readouterr().err

    earlier = signal.signal(signal.SIGTERM, lambda *_: None)  # a run that misses the signal must not end the tests
    yield run
    signal.signal(signal.SIGTERM, earlier)


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """Enter a SLURM job, or start it again. Its `scontrol` is a stand-in."""
    from tests.job_probes import slurm_variables, stand_in_scontrol

    def enter(scontrol_status=0, **job):
        for name, value in (slurm_variables(**job) | {"PATH": stand_in_scontrol(tmp_path, scontrol_status)}).items():
            monkeypatch.setenv(name, value)

    return enter
