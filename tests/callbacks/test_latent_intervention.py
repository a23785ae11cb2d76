from types import SimpleNamespace

import pytest
import torch

from callbacks.latent_intervention import LatentIntervention
from datamodules.errors import UserError


def numbered(nodes, steps=4, windows=3):
    """Prompts of width 2 whose every entry holds its own number."""
    return torch.arange(nodes * steps * windows).float().view(nodes, steps, windows, 1).repeat(1, 1, 1, 2)


def swapped(callback=None, rank=0, epoch=0, batch=0):
    callback = callback or LatentIntervention()
    callback.on_train_batch_start(SimpleNamespace(global_rank=rank, current_epoch=epoch), None, None, batch)
    return callback.swap(numbered(40))


@pytest.mark.parametrize(
    ("nodes", "steps", "rate", "pairs"),
    [(207, 12, 0.25, 25), (128, 6, 0.25, 16), (100, 2, 0.58, 29), (9, 1, 1.0, 4), (5, 4, 0.25, 1), (9, 4, 0.0, 0)],
)
def test_exchanges_the_stated_number_of_pairs_and_nothing_else(nodes, steps, rate, pairs):
    before = numbered(nodes, steps)
    after = LatentIntervention(rate).swap(before)
    assert before.equal(numbered(nodes, steps))
    assert (after != before).any(-1).sum((0, 1)).tolist() == [2 * pairs] * 3
    assert after[..., 0].equal(after[..., 1])  # prompts move whole
    source = after[..., 0].long().flatten()
    assert source[source].equal(torch.arange(len(source)))  # each went where its partner was
    assert (source % 3).equal(torch.arange(len(source)) % 3)  # within its own window


def test_pairs_cross_nodes_and_steps_and_differ_between_windows():
    source, own = swapped()[..., 0].long() // 3, numbered(40)[..., 0].long() // 3
    assert ((source // 4 != own // 4) & (source % 4 != own % 4)).any()
    assert not source[..., 0].equal(source[..., 1])


def test_each_gradient_returns_to_where_its_prompt_came_from():
    prompts = numbered(12).requires_grad_()
    after = LatentIntervention(1.0).swap(prompts)
    after.square().sum().backward()
    assert not after.equal(prompts)
    assert prompts.grad.equal(2 * prompts)


def test_draws_depend_on_the_seed_and_the_position_alone(monkeypatch):
    used, state = LatentIntervention(), torch.get_rng_state()
    swapped(used, batch=7)
    first = swapped()
    assert swapped(used).equal(first)
    assert torch.get_rng_state().equal(state)
    for elsewhere in ("rank", "epoch", "batch"):
        assert not swapped(**{elsewhere: 1}).equal(first)
    monkeypatch.setenv("PL_GLOBAL_SEED", "1")
    assert not swapped().equal(first)


def test_says_when_it_cannot_work():
    with pytest.raises(UserError, match="from 0 to 1"):
        LatentIntervention(25)
    with pytest.raises(UserError, match="nothing to swap"):
        LatentIntervention().swap(numbered(1, 1))
    with pytest.raises(UserError, match="Linear has no prompts"):
        LatentIntervention().setup(None, torch.nn.Linear(1, 1), "fit")
