"""Channels that the groups zero can be cut out, and the outputs stay as they were."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

from torch_sps import ProxAdamW, pruning


def zero_channels(groups):
    with torch.no_grad():
        for group in groups:
            projected = group["prox"]._project_parts(group["params"])
            for param, value in zip(group["params"], projected, strict=True):
                param.copy_(value)


def size(model):
    return sum(param.numel() for param in model.parameters())


def outputs_in_both_modes(model, x):
    return [copy.deepcopy(model).train(mode)(x) for mode in (False, True)]


def trained_and_cut(model, x, tolerance=1e-5, **options):
    """The model after some steps and `shrink`, which must cut all and change nothing."""
    groups = pruning.channels(model, x, 0.5, **options)
    optimizer = ProxAdamW(model.parameters(), 0.05, regularizers=groups)
    for _ in range(3):
        optimizer.zero_grad()
        model(torch.randn_like(x)).cos().sum().backward()
        optimizer.step()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        small = pruning.shrink(model, x)
    other = torch.randn_like(x)
    found, expected = (outputs_in_both_modes(each, other) for each in (small, model))
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    return small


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


@pytest.mark.parametrize(
    "between",
    [nn.Sigmoid(), nn.Softplus(), nn.BatchNorm1d(6, affine=False)],
    ids=lambda layer: type(layer).__name__,
)
def test_where_zero_does_not_stay_zero_the_readers_are_zeroed(between):
    model, x = stack(between, nn.Tanh()), torch.randn(3, 6)
    nn.init.zeros_(model[4].weight)  # which would hide a wrong cut
    first, second = pruning.channels(model, x, 0.5, by_name=True)
    assert (first["params"], second["params"]) == (["2.weight"], ["2.weight", "2.bias"])
    assert trained_and_cut(model, x)[2].weight.shape == (3, 3)


@pytest.mark.parametrize(
    ("between", "x", "message"),
    [
        (nn.LayerNorm(6), torch.ones(3, 6), "no channels that can be removed"),
        (nn.Softmax(1), torch.ones(3, 6), "0: `_softmax` mixes its channels"),
        (nn.ReLU(), torch.full((3, 6), torch.nan), "no finite number"),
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


class Wired(nn.Module):
    """Layers, and a function of them and of the input."""

    def __init__(self, wiring, *layers):
        super().__init__()
        self.wiring, self.layers = wiring, nn.ModuleList(layers)

    def forward(self, x):
        return self.wiring(self, x, *self.layers)


def linear(*widths):
    return [nn.Linear(*pair) for pair in widths]


def frozen_norm(width):
    norm = pytest.importorskip("torchvision.ops").FrozenBatchNorm2d(width)
    norm.bias.uniform_(0.5, 1)
    return norm


def shared():
    first, last = linear((6, 8), (8, 6))
    return nn.Sequential(first, nn.ReLU(), last, nn.LayerNorm(6), first, nn.Tanh(), last)


# Each has its model, the shape of its input, and the shapes of its matrices after the cut.
WIRINGS = {
    "in place, on sequences": (
        lambda: nn.Sequential(nn.Linear(4, 8), nn.ReLU(inplace=True), nn.Linear(8, 2)),
        (2, 5, 4),
        [(4, 4), (2, 4)],
    ),
    "gate and value from one layer": (
        lambda: Wired(
            lambda _, x, a, b: b(torch.mul(*a(x).chunk(2, -1))), *linear((4, 12), (6, 2))
        ),
        (3, 4),
        [(6, 4), (2, 3)],
    ),
    "a head for training alone": (
        lambda: Wired(
            lambda self, x, a, b, c: (c if self.training else b)(a(x).relu()),
            *linear((4, 8), (8, 2), (8, 2)),
        ),
        (3, 4),
        [(4, 4), (2, 4), (2, 4)],
    ),
    "one gate for all channels": (
        lambda: Wired(
            lambda _, x, a, b, c: c((h := a(x).relu()) * b(h).sigmoid()),
            *linear((4, 8), (8, 1), (8, 2)),
        ),
        (3, 4),
        [(4, 4), (1, 4), (2, 4)],
    ),
    "the input beside the features": (
        lambda: Wired(
            lambda _, x, a, b: b(torch.cat([x, a(x).relu()], 1)), *linear((4, 8), (12, 2))
        ),
        (3, 4),
        [(4, 4), (2, 8)],
    ),
    "a frozen BatchNorm, before padding": (
        lambda: nn.Sequential(nn.Conv2d(3, 8, 1), frozen_norm(8), nn.Conv2d(8, 2, 3, padding=1)),
        (2, 3, 5, 5),
        [(4, 3), (2, 4)],
    ),
    "layers that run twice": (shared, (3, 6), [(4, 6), (6, 4)]),
    "a cast to float32": (
        lambda: Wired(lambda _, x, a, b: b(a(x.float()).float().relu()), *linear((4, 8), (8, 2))),
        (3, 4),
        [(4, 4), (2, 4)],
    ),
    "a recurrent layer": (
        lambda: Wired(
            lambda _, x, a, b: b(a(x)[0]), nn.GRU(3, 6, batch_first=True), nn.Linear(6, 2)
        ),
        (2, 5, 3),
        [(9, 3), (9, 3), (2, 3)],
    ),
    "messages on a graph": (
        lambda: Wired(
            lambda _, x, a, b: b(
                torch.zeros_like(h := torch.ones(3, 3).tril() @ a(x)).index_add(
                    0, torch.tensor([1, 1, 0]), h
                )
            ),
            *linear((4, 8), (8, 2)),
        ),
        (3, 4),
        [(4, 4), (2, 4)],
    ),
    "a pixel shuffle": (
        lambda: nn.Sequential(nn.Conv2d(3, 16, 1), nn.PixelShuffle(2), nn.Conv2d(4, 2, 3)),
        (2, 3, 5, 5),
        [(8, 3), (2, 2)],
    ),
}


@pytest.mark.parametrize("name", WIRINGS)
def test_what_channels_accepts_shrink_cuts(name):
    build, shape, matrices = WIRINGS[name]
    small = trained_and_cut(build(), torch.randn(shape))
    assert [param.shape[:2] for param in small.parameters() if param.ndim > 1] == matrices


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64], ids=str)
def test_any_precision(dtype):
    model, x = stack(nn.Sigmoid(), nn.GELU()).to(dtype), torch.randn(3, 6, dtype=dtype)
    small = trained_and_cut(model, x, tolerance=8 * torch.finfo(dtype).eps)
    assert (small[2].weight.shape, small[2].weight.dtype) == ((3, 3), dtype)


# Each stands between two layers, whose channels cannot then be cut.
OBSTACLES = {
    "a scale that goes by the width": (lambda x: x / x.shape[1], "changes the outputs"),
    "halves that must stay equal": (
        lambda x: torch.cat([x.chunk(2, 1)[0].relu(), x.chunk(2, 1)[1].tanh()], 1),
        "changes the outputs",
    ),
    "an operation of no known kind": (lambda x: x.sort(1).values, "reach `sort`"),
    "a view of other bits": (lambda x: x.view(torch.int16).view(x.dtype), "reach `view`"),
    "a norm": (lambda x: functional.normalize(x, dim=1), "`linalg_vector_norm` mixes"),
}


@pytest.mark.parametrize("masking", [0.0, -1e9], ids=["plain", "masked logits"])
@pytest.mark.parametrize("name", OBSTACLES)
def test_a_layer_that_is_left_whole_is_named_with_the_reason(name, masking):
    (obstacle, reason), mask = OBSTACLES[name], masking * (torch.arange(10) > 1)
    wiring = lambda _, x, a, b, c: c(b(obstacle(a(x))).relu()) + mask  # noqa: E731
    model = Wired(wiring, *linear((4, 8), (8, 6), (6, 10)))
    with pytest.warns(UserWarning, match=f"layers.0: [^:]*{reason}"):
        (group,) = pruning.channels(model, torch.randn(3, 4), 0.5, by_name=True)
    assert group["params"] == ["layers.1.weight", "layers.1.bias"]


def test_a_model_that_cannot_train_on_the_example_says_what_is_not_seen():
    def wiring(self, x, a, b):
        assert not self.training, "targets should not be None"
        return {"scores": torch.distributions.Normal(b(a(x).relu()), 1.0)}

    with pytest.warns(UserWarning, match="In training mode.*targets should not be None"):
        assert (
            len(pruning.channels(Wired(wiring, *linear((4, 8), (8, 2))), torch.ones(1, 4), 0.5))
            == 1
        )


def test_the_callers_modes_change_nothing():
    model, x = stack(nn.BatchNorm1d(6), nn.Dropout()), torch.randn(1, 6)
    with torch.inference_mode(), torch.autocast("cpu"):
        zero_channels(pruning.channels(model, x, 0.5))
        small = pruning.shrink(model, x)
    small(torch.randn(4, 6)).sum().backward()
    assert small[2].weight.grad.shape == (3, 3)
    assert not model[1].num_batches_tracked


@pytest.mark.parametrize(("padding", "width"), [(0, 3), (1, 4)])
def test_a_constant_channel_goes_into_the_next_bias_if_that_is_exact(padding, width):
    norm, x = nn.BatchNorm2d(5), torch.randn(2, 3, 6, 6)
    model = nn.Sequential(nn.Conv2d(3, 5, 1), norm, nn.ReLU(), nn.Conv2d(5, 2, 3, padding=padding))
    norm.weight.data[:2], norm.bias.data[:2] = 0, torch.tensor([0.7, -0.7])
    with warnings.catch_warnings(record=True) as seen:
        small = pruning.shrink(model, x)
    assert (small[1].num_features, len(seen)) == (width, padding)
    torch.testing.assert_close(
        outputs_in_both_modes(small, x + 1), outputs_in_both_modes(model, x + 1)
    )


class Attention(nn.Module):
    """As timm writes it. Its heads are as many as they are wide, which hides which is which."""

    def __init__(self):
        super().__init__()
        self.width, self.count = 4, 4
        self.qkv, self.mix = nn.Linear(10, 48), nn.Linear(16, 10)

    def forward(self, x):
        parts = self.qkv(x).view(*x.shape[:2], 3, self.count, self.width).permute(2, 0, 3, 1, 4)
        return self.mix(functional.scaled_dot_product_attention(*parts).transpose(1, 2).flatten(2))


def test_heads_go_whole_and_their_count_follows():
    model, x = Attention(), torch.randn(2, 5, 10)
    with pytest.raises(ValueError, match="qkv: they are attention heads"):
        pruning.channels(model, x, 0.5)
    small = trained_and_cut(model, x, heads=0.25)
    assert (small.count, small.width, small.qkv.out_features) == (3, 4, 36)


@pytest.mark.parametrize(
    ("family", "heads", "options"),
    [
        ("llama", 0.5, {"num_key_value_heads": 2}),
        ("qwen2", 0.5, {"num_key_value_heads": 4}),
        ("mixtral", 0.5, {"num_key_value_heads": 2, "num_local_experts": 2}),
        ("gpt2", None, {}),
        ("bert", None, {}),
    ],
)
def test_a_shrunk_hugging_face_model_goes_through_its_own_files(tmp_path, family, heads, options):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "num_attention_heads": 4, "num_hidden_layers": 2, "vocab_size": 50}
    config = transformers.AutoConfig.for_model(family, intermediate_size=48, **sizes, **options)
    model, (x, other) = (
        transformers.AutoModel.from_config(config).eval(),
        torch.randint(50, (2, 2, 7)),
    )
    before = model.config.to_dict()
    zero_channels(pruning.channels(model, x, 0.25, heads=heads))
    small = pruning.shrink(model, x)
    small.save_pretrained(tmp_path)
    loaded = transformers.AutoModel.from_pretrained(tmp_path)
    assert size(loaded) == size(small) < size(model)
    assert loaded.config.num_attention_heads == (2 if heads else 4)
    assert model.config.to_dict() == before
    torch.testing.assert_close(loaded(other)[0], model(other)[0], rtol=0, atol=1e-5)


ACTIVATIONS = "ReLU6 ELU CELU SELU GELU SiLU Mish Hardswish Hardsigmoid Hardtanh LeakyReLU PReLU"
ACTIVATIONS += " Softshrink Hardshrink Tanhshrink Softsign LogSigmoid Dropout Dropout2d"
BETWEEN = [
    *(getattr(nn, name)() for name in ACTIVATIONS.split()),
    *(nn.Upsample(scale_factor=2, mode=mode) for mode in ("nearest", "bilinear", "bicubic")),
    *(pool(2) for pool in (nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveMaxPool2d, nn.AdaptiveAvgPool2d)),
    *(pad(1) for pad in (nn.ZeroPad2d, nn.ReflectionPad2d, nn.ReplicationPad2d)),
    *(nn.InstanceNorm2d(6, affine=True), nn.BatchNorm2d(6), nn.GLU(1), nn.LPPool2d(2, 2)),
]


@pytest.mark.parametrize("between", BETWEEN, ids=lambda layer: repr(layer)[:45])
def test_channels_pass_through_torchs_own_layers(between):
    width = 12 if isinstance(between, nn.GLU) else 6
    model, x = (
        nn.Sequential(nn.Conv2d(2, width, 1), between, nn.Conv2d(6, 2, 1)),
        torch.randn(2, 2, 4, 4),
    )
    zero_channels(pruning.channels(model, x, 0.5))
    small = pruning.shrink(model, x)
    assert small[2].in_channels == 3
    torch.testing.assert_close(small.eval()(x + 1), model.eval()(x + 1))
