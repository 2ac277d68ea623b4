"""examples/prune.py on short runs."""

import pytest
import torch
from matplotlib.image import imread
from support.scripts import load_script


def test_the_example_trains_prunes_and_shrinks(tmp_path, monkeypatch):
    example = load_script("examples/prune.py")
    monkeypatch.setattr(example, "BUDGETS", {"dense": [0.0], "weights": [0.9], "channels": [0.5]})
    dense, weights, channels = example.main(["--steps", "80", "--out", str(tmp_path)]).values()
    assert min(weights.accuracy, channels.accuracy) > 0.9
    assert weights.non_zeros < 0.11 * dense.parameters
    assert channels.parameters < 0.3 * dense.parameters
    assert imread(tmp_path / "prune.png")[..., :3].std() > 0.05


def test_a_pretrained_model_reaches_its_budget_through_the_trainer(tmp_path):
    transformers = pytest.importorskip("transformers")
    tokenizer = transformers.ByT5Tokenizer()
    config = transformers.GPT2Config(vocab_size=len(tokenizer), n_embd=16, n_layer=1, n_head=2)
    torch.manual_seed(0)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    text, main = tmp_path / "text.txt", load_script("examples/prune.py").main
    flags = ["--pretrained", str(tmp_path), str(text), "--steps", "10"]
    with pytest.raises(SystemExit, match="UTF-8 text file"):
        main(flags)
    text.write_text("To be, or not to be. " * 50)
    before, after = main(flags)
    assert (before.zeros, after.zeros) == (0, pytest.approx(0.7, abs=1e-3))
