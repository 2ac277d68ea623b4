"""A pruned model is saved small, and loads to the same bits or not at all."""

import copy
import gzip
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
from support.training import assert_identical
from torch import nn

from torch_sps import ProxAdamW, prox, pruning
from torch_sps.pruning import _format


class Scaled(nn.Module):
    """With a count of its own, and a buffer that is not in the state_dict."""

    def __init__(self, width):
        super().__init__()
        self.width = width
        self.register_buffer("scale", torch.arange(1.0, width + 1), persistent=False)

    def forward(self, x):
        return x.view(-1, self.width) * self.scale


def build(width=12):
    inner, again = nn.Linear(6, width), nn.Linear(6, width)
    again.weight = inner.weight
    block = [nn.BatchNorm1d(width), nn.ReLU(), Scaled(width), nn.Linear(width, 6), nn.LayerNorm(6)]
    return nn.Sequential(inner, *block, again, nn.ReLU(), nn.Linear(width, 2))


def shrunk(model):
    x = torch.randn(5, 6)
    groups = pruning.channels(model, x, 0.25)
    model(x).square().sum().backward()
    ProxAdamW(model.parameters(), regularizers=groups).step()
    return pruning.shrink(model, x)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("times", [0, 1, 2])
def test_a_shrunk_model_loads_into_a_fresh_one_and_can_be_saved_again(path, times):
    small, x = build(), torch.randn(3, 6)
    for _ in range(times):
        small = shrunk(small)
    pruning.save(small, path)
    pruning.save(pruning.load(build(), str(path)), path)
    for target in (build(), copy.deepcopy(small)):
        loaded = pruning.load(target, path)
        assert loaded is target and repr(loaded) == repr(small)
        assert loaded[6].weight is loaded[0].weight
        assert loaded[3].width == [12, 9, 6][times]
        assert_identical(loaded.state_dict(), small.state_dict())
        assert torch.equal(loaded.eval()(x), small.eval()(x))


def test_at_nine_tenths_zeros_the_file_is_small_and_any_reader_can_decode_it(path):
    model = nn.Linear(500, 300, bias=False)
    model.weight.data = prox.Sparsity(0.9)(model.weight.data, 1.0)
    pruning.save(model, path)
    assert path.stat().st_size < 0.135 * model.weight.nbytes
    stored, dense = safetensors.torch.load_file(path), np.zeros(150_000, np.float32)
    dense[np.unpackbits(stored["weight:mask"].numpy()) == 1] = stored["weight:values"]
    assert dense.tolist() == model.weight.flatten().tolist()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_every_bit_comes_back(path, dtype):
    def holder(values):
        model = nn.Module()
        for name, tensor in {"odd": values.T, "one": values[0, 1], "none": values[:0]}.items():
            model.register_buffer(name, tensor)
        model.register_buffer("flags", values > 0)
        return model

    values = torch.zeros(101, 3, dtype=dtype)
    values[:2] = torch.tensor([[-0.0, torch.nan, -torch.inf], [1e-40, -1.5, -0.0]])
    pruning.save(holder(values), path)
    loaded = pruning.load(holder(torch.ones_like(values)), path)
    assert torch.equal(loaded.odd.T.view(torch.uint8), values.view(torch.uint8))
    assert torch.equal(loaded.flags, values > 0)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


DAMAGES = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[:-9],
    "compressed": gzip.compress,
    "a number": lambda data: flipped(data, len(data) - 50),
    "a size": lambda data: flipped(data, data.index(b"[12, 6]") + 2),
    "a name": lambda data: flipped(data, data.rindex(b"8.weight")),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_changes_nothing(path, damage):
    pruning.save(shrunk(build()), path)
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    model = build()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=r"is damaged|not a whole safetensors file"):
        pruning.load(model, path)
    assert_identical(model.state_dict(), before)


@pytest.mark.parametrize(
    ("saved", "target", "message"),
    [
        (lambda: build(9), build, r"0.weight is \[9, 6\] there and \[12, 6\] here"),
        (lambda: shrunk(build()), lambda: build(16), r"0.weight was built as \[12, 6\] there"),
        (lambda: shrunk(build()), lambda: build()[:-1], "the model has no 8"),
        (lambda: build()[:-1], build, "the file has no 8.weight"),
        (lambda: nn.Sequential(*map(copy.deepcopy, build())).apply(reset), build, "is tied to"),
    ],
)
def test_another_models_file_changes_nothing(path, saved, target, message):
    pruning.save(saved(), path)
    model = target()
    before = repr(model), copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        pruning.load(model, path)
    assert repr(model) == before[0]
    assert_identical(model.state_dict(), before[1])


def test_a_file_can_set_nothing_but_sizes(path):
    model = build()
    _format.write(path, model.state_dict(), {"cuts": {"0": {"forward": [None, "text"]}}})
    with pytest.raises(ValueError, match=r"no tensor or integer 0\.forward"):
        pruning.load(model, path)
    assert "forward" not in vars(model[0])


def reset(layer):
    if isinstance(layer, nn.Linear):
        layer.reset_parameters()


def test_a_pickle_is_not_opened_and_a_plain_safetensors_file_is(path):
    model = nn.Linear(3, 2)
    torch.save(model, path)
    with pytest.raises(ValueError, match=r"written by torch\.save"):
        pruning.load(nn.Linear(3, 2), path)
    safetensors.torch.save_model(model, path)
    assert torch.equal(pruning.load(nn.Linear(3, 2), path).weight, model.weight)


def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def interrupted(tensors, draft, metadata):
        draft.write_bytes(b"half")
        raise KeyboardInterrupt

    pruning.save(build(), path)
    before = path.read_bytes()
    monkeypatch.setattr(safetensors.torch, "save_file", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pruning.save(build(), path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_what_is_missing_is_named(path, monkeypatch):
    for attempt in (pruning.save, pruning.load):
        with pytest.raises(FileNotFoundError, match=r"absent.model"):
            attempt(build(), path.parent / "absent" / "model")
    monkeypatch.setitem(sys.modules, "safetensors.torch", None)
    with pytest.raises(ImportError, match="pip install safetensors"):
        pruning.save(build(), path)
