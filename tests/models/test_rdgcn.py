import math
from dataclasses import replace

import pytest
import torch

from models.rdgcn import RDGCN
from tests.support import built


def randomised(model, size):
    torch.manual_seed(0)
    for weight in model.parameters():
        weight.data.uniform_(-size, size)
    return model


def plain_step(speed, edges, diffusion, reaction):
    """Equation 7, one node and one edge at a time."""
    following = []
    for i, own in enumerate(speed):
        change = 0.0
        if diffusion is not None:
            terms = [diffusion.coefficient[e].item() * (speed[j] - own) for e, (k, j) in enumerate(edges) if k == i]
            change += sum(terms) + diffusion.bias[i].item()
        if reaction is not None:
            terms = [reaction.coefficient[e].item() * (speed[j] - own) for e, (j, k) in enumerate(edges) if k == i]
            change += math.tanh(sum(terms) + reaction.bias[i].item())
        following.append(own + change)
    return following


@pytest.mark.parametrize(("diffusion", "reaction"), [(True, True), (True, False), (False, True)])
def test_equals_a_plain_loop_over_its_equation(diffusion, reaction):
    model, batch = built(RDGCN(diffusion, reaction), horizon=3)
    forecast, edges = randomised(model, 0.2)(batch.inputs()), batch.graph.index.T.tolist()
    assert model.trainable_parameters == (diffusion + reaction) * (len(edges) + 5)
    for window in range(len(batch)):
        speed = batch.history[window, -1, :, 0].tolist()
        for step in range(3):
            speed = plain_step(speed, edges, model.dynamics.diffusion, model.dynamics.reaction)
            assert forecast[window, step, :, 0].tolist() == pytest.approx(speed, rel=1e-5)


def test_starts_as_persistence():
    model, batch = built(RDGCN())
    assert torch.equal(model(batch.inputs()), batch.history[:, -1:])


def test_recovers_planted_coefficients():
    (planted, batch), (model, _) = built(RDGCN(), history=1), built(RDGCN(), history=1)
    randomised(planted, 0.3)
    batch = replace(batch.select(torch.zeros(200, dtype=torch.long)), history=50 + 3 * torch.randn(200, 1, 5, 1))
    terms, edges = planted.dynamics, batch.graph.index.T.tolist()
    target = [plain_step(speed, edges, terms.diffusion, terms.reaction) for speed in batch.history[:, 0, :, 0].tolist()]
    batch.target = torch.tensor(target)[:, None, :, None]
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    for _ in range(500):
        optimizer.zero_grad()
        model.losses(batch)["loss"].backward()
        optimizer.step()
        schedule.step()
    for (name, found), expected in zip(model.named_parameters(), planted.parameters(), strict=True):
        linked = slice(None) if "coefficient" in name else slice(0, 4)  # the isolated node's two biases act as one
        torch.testing.assert_close(found[linked], expected[linked], atol=0.01, rtol=0)
