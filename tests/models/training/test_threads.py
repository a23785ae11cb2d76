import pytest
import torch

from models.hybrid import Hybrid
from tests.support import data_module, plain_trainer


def test_a_small_graph_trains_on_one_thread_and_the_count_returns_even_after_an_error():
    before, model, seen = torch.get_num_threads(), Hybrid(width=4), []

    def stop(*batch):
        seen.append(torch.get_num_threads())
        raise RuntimeError("stopped")

    model.on_train_batch_start = stop
    torch.set_num_threads(2)
    try:
        with pytest.raises(RuntimeError, match="stopped"):
            plain_trainer(max_epochs=1).fit(model, data_module())
        assert (seen, torch.get_num_threads()) == ([1], 2)
    finally:
        torch.set_num_threads(before)
