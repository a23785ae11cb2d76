from dataclasses import replace

import pytest
import torch

from models.baselines.gmsdr import GMSDR
from models.baselines.stgcn import STGCN
from tests.support import built


@pytest.mark.parametrize("kind", [STGCN, GMSDR])
@pytest.mark.parametrize("reads", [False, True])
def test_the_clock_changes_a_forecast_only_where_it_is_asked_for(kind, reads):
    torch.manual_seed(0)
    model, batch = built(kind(hidden=4, time_of_day=reads))
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    later = replace(batch, history_calendar=batch.history_calendar + 0.25)
    assert torch.equal(model(batch), model(later)) != reads
