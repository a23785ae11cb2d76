import pytest
import torch
from torch import nn

from models.layers import temporal_attention
from models.layers.temporal_attention import TemporalTransformer, attend


@pytest.mark.parametrize("steps", [1, 5, 20])  # 20 takes torch's own kernel
def test_equation_15_equals_torchs_encoder_layer(steps, monkeypatch):
    monkeypatch.setattr(temporal_attention, "_CACHED_VALUES", 100)  # several parts, the last one short
    monkeypatch.setattr(temporal_attention, "_ROWS_AT_ONCE", 7)
    torch.manual_seed(0)
    width, heads = 6, 2
    ours = TemporalTransformer(width, heads, 10, dropout=0.0).double()
    plain = nn.TransformerEncoderLayer(width, heads, 10, dropout=0.0).double()
    by_head = torch.arange(width).view(-1, heads).T.flatten()
    with torch.no_grad():
        plain.self_attn.in_proj_weight.copy_(ours.project.weight.view(3, width, width)[:, by_head].flatten(0, 1))
        plain.self_attn.out_proj.weight.copy_(ours.merge.weight[:, by_head])
        plain.self_attn.out_proj.bias.copy_(ours.merge.bias)
    plain.linear1, plain.linear2 = ours.widen, ours.narrow

    x = torch.randn(3, steps, 5, width, dtype=torch.double, requires_grad=True)
    expected = torch.stack([plain(node) for node in x])
    found, inputs = ours(x), [x, ours.widen.weight]
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.sin().sum(), inputs) for y in (found, expected)))


@pytest.mark.parametrize("steps", [5, 20])
def test_a_cpu_attends_in_float32_under_autocast(steps):
    torch.manual_seed(0)
    inputs = torch.randn(3, steps, 4, 6).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        found = attend(*inputs)
    assert torch.equal(found, attend(*inputs.float()).bfloat16())


def test_attention_has_a_second_derivative():
    torch.manual_seed(0)
    inputs = [torch.randn(3, 2, 2, dtype=torch.double, requires_grad=True) for _ in range(3)]
    assert torch.autograd.gradgradcheck(attend, inputs, fast_mode=True)
