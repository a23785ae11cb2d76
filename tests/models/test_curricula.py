import math
from types import SimpleNamespace

import pytest
import torch

from models.baselines.mtgnn import MTGNN
from models.training.curricula import growing_horizon_loss, teacher_probability
from models.training.progress import Progress
from tests.support import built


def run_at(update, planned):
    progress = Progress()
    progress.updates.fill_(update)
    progress.planned = planned
    return progress


@pytest.mark.parametrize(
    ("update", "planned", "decay", "expected"),
    [
        (0, 37_500, 2000, 2000 / 2001),
        (16_000, 37_500, 2000, 2000 / (2000 + math.exp(8))),
        (150, 300, 2000, 0.5),
        (10**6, math.inf, 2, 0),
        (0, 300, 0, 0),
    ],
)
def test_the_teacher_withdraws_as_published_or_in_time_for_a_short_run(update, planned, decay, expected):
    model = SimpleNamespace(fit_progress=run_at(update, planned))
    assert float(teacher_probability(model, decay)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("update", "planned", "every", "steps"),
    [(0, 10**5, 2500, 1), (2499, 10**5, 2500, 1), (5000, 10**5, 2500, 3), (76, 100, 2500, 4), (0, 100, 0, 4)],
)
def test_the_scored_horizon_grows_as_published_or_in_time_for_a_short_run(update, planned, every, steps):
    model, batch = built(MTGNN(hidden=4, layers=1), horizon=4)
    model.eval().fit_progress = run_at(update, planned)
    expected = (model(batch) - batch.target)[:, :steps].abs().mean()
    torch.testing.assert_close(growing_horizon_loss(model, batch, every), expected)
