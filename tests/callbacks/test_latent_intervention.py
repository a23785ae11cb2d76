import pytest
import torch

from callbacks.latent_intervention import LatentIntervention
from datamodules.errors import UserError
from models.layers.intervention import swap_pairs
from tests.own_model import Linear
from tests.support import data_module, plain_trainer, write_files


def numbered(*shape):
    """A latent of width 2 whose every entry holds its own number."""
    return torch.arange(torch.Size(shape).numel()).float().view(*shape, 1).repeat(*[1] * len(shape), 2)


@pytest.mark.parametrize(
    ("shape", "rate", "pairs"),
    [((12, 207), 0.25, 25), ((6, 128), 0.25, 16), ((2, 100), 0.58, 29), ((9,), 1.0, 4), ((4, 5), 0.25, 1)],
)
def test_exchanges_the_stated_number_of_pairs_and_never_crosses_windows(shape, rate, pairs):
    before = numbered(3, *shape)
    after = swap_pairs(before, rate)
    assert before.equal(numbered(3, *shape))
    assert (after != before).any(-1).flatten(1).sum(1).tolist() == [2 * pairs] * 3
    assert after[..., 0].equal(after[..., 1])  # latents move whole
    source = after[..., 0].long().flatten()
    assert source[source].equal(torch.arange(len(source)))  # each went where its partner was
    assert after[..., 0].flatten(1).sort().values.equal(before[..., 0].flatten(1))  # within its own window


def test_pairs_cross_nodes_and_steps_differ_between_windows_and_follow_the_seed():
    def swapped(seed):
        torch.manual_seed(seed)
        return swap_pairs(numbered(3, 4, 40), 0.25)[..., 0].long() % 160

    source, own = swapped(0), torch.arange(160).view(4, 40)
    assert ((source // 40 != own // 40) & (source % 40 != own % 40)).any()
    assert not source[0].equal(source[1])
    assert (swapped(0).equal(source), swapped(1).equal(source)) == (True, False)


def test_each_gradient_returns_to_where_its_latent_came_from():
    latent = numbered(3, 4, 12).requires_grad_()
    after = swap_pairs(latent, 1.0)
    after.square().sum().backward()
    assert not after.equal(latent)
    assert latent.grad.equal(2 * latent)


class Offering(Linear):
    def forward(self, batch):
        history = self.intervene(batch.history)
        self.seen.append((self.training, history is not batch.history))
        assert history.flatten(1).sort().values.equal(batch.history.flatten(1).sort().values)
        return super().forward(batch)


def test_a_model_of_ones_own_is_intervened_on_in_training_with_the_callback_and_at_no_other_time():
    model = Offering()
    for callbacks, expected in (([LatentIntervention()], True), ([], False), ([LatentIntervention(0)], False)):
        model.seen = []
        plain_trainer(max_epochs=1, callbacks=callbacks).fit(model, data_module())
        assert set(model.seen) == {(True, expected), (False, False)}


def test_a_model_that_offers_nothing_is_refused_before_its_first_update(shiftcast, tmp_path):
    trainer = plain_trainer(max_epochs=1, callbacks=[LatentIntervention()])
    with pytest.raises(UserError, match="Linear offers no latent"):
        trainer.fit(Linear(), data_module())
    assert trainer.global_step == 0
    flags = [*write_files(tmp_path), "--trainer.max_steps=1", "--test_after_fit=false", "--refit=false"]
    assert "self.intervene(" in shiftcast(
        "fit", "--model=STID", *flags, "--trainer.callbacks+=LatentIntervention", status=2
    )
    flags += ["--model=MIP", "--model.invariant_learning=false", "--model.layers=1", "--model.width=4"]
    assert "offers no latent" in shiftcast("fit", *flags, "--trainer.callbacks.rate=0.5", status=2)


def test_says_when_it_cannot_work():
    with pytest.raises(UserError, match="from 0 to 1"):
        LatentIntervention(25)
    with pytest.raises(UserError, match="nothing to swap"):
        swap_pairs(numbered(3, 1), 0.5)
    with pytest.raises(UserError, match=r"got the shape \(3, 2\)"):
        swap_pairs(numbered(3), 0.5)
    with pytest.raises(UserError, match="Linear offers no latent"):
        LatentIntervention().setup(None, torch.nn.Linear(1, 1), "fit")
