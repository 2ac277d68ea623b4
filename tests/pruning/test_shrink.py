"""Channels that the groups zero can be cut out, and the outputs stay as they were."""

import copy
import sys

import pytest
import torch
from torch import nn

from torch_sps import ProxAdamW, pruning


def zero_channels(groups):
    with torch.no_grad():
        for group in groups:
            projected = group["prox"]._project_parts(group["params"])
            for param, value in zip(group["params"], projected, strict=True):
                param.copy_(value)


def size(model):
    return sum(param.numel() for param in model.parameters())


def as_if_trained(model, x):
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            nn.init.uniform_(layer.weight, 0.5, 1.5)
            nn.init.normal_(layer.bias, 0.5, 0.2)
            layer.momentum = 1.0
    with torch.no_grad():
        model(x)
    return model.eval()


@pytest.mark.parametrize("name", ["resnet18", "mobilenet_v2"])
def test_torchvision(name):
    models = pytest.importorskip("torchvision.models")
    x, other = torch.randn(2, 4, 3, 64, 64)
    options = {"width_mult": 0.25} if name == "mobilenet_v2" else {}
    model = getattr(models, name)(num_classes=10, **options)
    zero_channels(pruning.channels(as_if_trained(model, x), x[:1], 0.5))
    small = pruning.shrink(model, x[:1])
    assert size(small) < 0.3 * size(model)
    torch.testing.assert_close(small(other), model(other), rtol=1e-5, atol=1e-5)


def test_feed_forward_layers_of_torchs_transformer():
    layer = nn.TransformerEncoderLayer(16, 2, 64, batch_first=True)
    model, (x, other) = nn.TransformerEncoder(layer, 2), torch.randn(2, 3, 5, 16)
    zero_channels(pruning.channels(model, x, 0.7, multiple_of=8))
    small = pruning.shrink(model, x)
    assert [layer.linear2.weight.shape for layer in small.layers] == [(16, 16)] * 2
    assert model.training and small.training
    torch.testing.assert_close(small.eval()(other), model.eval()(other), rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("error:The channels")
@pytest.mark.parametrize("family", ["gpt2", "llama", "bert"])
def test_feed_forward_layers_of_hugging_face(family):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 2, "vocab_size": 50}
    config = transformers.AutoConfig.for_model(family, intermediate_size=64, **sizes)
    model = transformers.AutoModel.from_config(config).eval()
    x, other = torch.randint(50, (2, 2, 7))
    zero_channels(pruning.channels(model, {"input_ids": x}, 0.75))
    small = pruning.shrink(model, {"input_ids": x})
    assert size(model) - size(small) == 2 * 48 * (3 * 16 if family == "llama" else 2 * 16 + 1)
    torch.testing.assert_close(small(other)[0], model(other)[0], rtol=0, atol=1e-5)


class Concatenating(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right = nn.Conv2d(1, 4, 3), nn.Conv2d(1, 6, 3)
        self.rest = nn.Sequential(
            *(nn.BatchNorm2d(10), nn.PReLU(10), nn.ConvTranspose2d(10, 8, 2), nn.GELU()),
            *(nn.Flatten(), nn.Linear(8 * 16, 3)),
        )

    def forward(self, x):
        return {"scores": self.rest(torch.cat([self.left(x), self.right(x)], 1))}


@pytest.mark.parametrize(("fraction", "widths"), [(0.5, (2, 3, 4)), (1.0, (1, 1, 1))])
def test_concatenation_and_flattening_and_no_layer_is_emptied(fraction, widths):
    x, other = torch.randn(2, 4, 1, 5, 5)
    model = as_if_trained(Concatenating(), x)
    zero_channels(pruning.channels(model, x, fraction))
    with torch.no_grad():
        small = pruning.shrink(model, x)
    assert (small.left.out_channels, small.right.out_channels, small.rest[2].out_channels) == widths
    torch.testing.assert_close(small(other), model(other))


def test_training_zeroes_the_channels_of_tensors_that_two_budgets_share():
    x, model = torch.randn(4, 1, 5, 5), Concatenating()
    groups = pruning.channels(model, x, 0.5, ramp=(0, 5), by_name=True)
    optimizer = ProxAdamW(model.named_parameters(), 0.01, regularizers=groups)
    for _ in range(10):
        optimizer.zero_grad()
        model(x)["scores"].square().sum().backward()
        optimizer.step()
    assert optimizer.violation() == 0
    optimizer.finalize()
    filters = torch.cat([model.left.weight, model.right.weight]).flatten(1)
    assert torch.equal(filters.any(1), model.rest[0].weight != 0)
    assert pruning.shrink(model, x).rest[0].num_features == 5


def stack(*activations):
    layers = [layer for between in activations for layer in (nn.Linear(6, 6), between)]
    return nn.Sequential(*layers, nn.Linear(6, 2))


def test_channels_that_nothing_reads_go_too_but_one_stays():
    model, x = stack(nn.Sigmoid(), nn.ReLU()), torch.randn(3, 6)
    model[2].weight.data[:, :2] = 0
    model[4].weight.data.zero_()
    model[0].requires_grad_(False)
    small = pruning.shrink(model, x)
    assert small[2].weight.shape == (1, 4)
    assert not small[0].weight.requires_grad


def test_ignored_and_frozen_layers_keep_their_channels():
    model, x = stack(nn.ReLU(), nn.ReLU(), nn.ReLU(), nn.ReLU()), torch.randn(3, 6)
    model[4].requires_grad_(False)
    (group,) = pruning.channels(model, x, 0.5, ignore=["0", model[2]], ramp=(1, 5))
    assert group["params"][0] is model[6].weight
    assert group["ramp"] == (1, 5)
    with pytest.raises(ValueError, match="not among"):
        pruning.channels(model, x, 0.5, ignore=["head"])


def test_a_layer_before_a_sigmoid_is_left_alone_even_if_a_zero_layer_hides_it():
    model, x = stack(nn.Sigmoid(), nn.ReLU()), torch.randn(3, 6)
    nn.init.zeros_(model[4].weight)
    with pytest.warns(UserWarning, match="channels of 0 are left alone"):
        (group,) = pruning.channels(model, x, 0.5)
    assert group["params"][0] is model[2].weight


@pytest.mark.parametrize(
    ("between", "x", "message"),
    [
        (nn.LayerNorm(6), torch.ones(3, 6), "no channels that can be removed"),
        (nn.Sigmoid(), torch.ones(3, 6), "no channels|same outputs"),
        (nn.Sequential(nn.Unflatten(1, (2, 3)), nn.Flatten()), torch.ones(3, 6), "unchanged"),
        (nn.ReLU(), torch.ones(3, 5), "could not be copied and traced"),
    ],
)
def test_a_model_that_cannot_be_handled_is_left_as_it_was(between, x, message):
    model = stack(between)
    model[0].weight.data[0] = model[0].bias.data[0] = 0
    before, random = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    for attempt in (lambda: pruning.channels(model, x, 0.5), lambda: pruning.shrink(model, x)):
        with pytest.raises(ValueError, match=message):
            attempt()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(layer.training and not layer._forward_hooks for layer in model.modules())
    assert torch.equal(torch.get_rng_state(), random)


def test_shrinking_a_dense_model_warns():
    with pytest.warns(UserWarning, match="No channel is zero"):
        pruning.shrink(stack(nn.ReLU()), torch.ones(1, 6))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_pruning", None)
    with pytest.raises(ImportError, match="pip install torch-pruning"):
        pruning.channels(stack(nn.ReLU()), torch.ones(1, 6), 0.5)
