"""Takes many architectures through `channels`, a step, `shrink`, `save` and `load`.

    python benchmarks/pruning/pruning_architectures.py [NAME ...] [--reasons]

The weights are random. Outputs are compared in float32, on inputs that the library has not seen.
"""

import argparse
import functools
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import timm
import torch
import torchvision
import transformers
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torch_sps import ProxAdamW, pruning

#: Of a difference, beside the spread of the output. float32 leaves about 1e-6.
TOLERANCE = 1e-3


class Case(NamedTuple):
    build: Callable[[], nn.Module]
    draw: Callable[[], Any]


def pictures(side: int) -> Callable[[], Tensor]:
    return lambda: torch.randn(2, 3, side, side)


def tokens(*keys: str) -> Callable[[], dict[str, Tensor]]:
    return lambda: {key: torch.randint(3, 90, (2, 11)) for key in keys or ("input_ids",)}


def vision(name: str, side: int = 64, **options: Any) -> Case:
    return Case(functools.partial(torchvision.models.get_model, name, **options), pictures(side))


def from_timm(name: str, side: int = 64, **options: Any) -> Case:
    return Case(functools.partial(timm.create_model, name, **options), pictures(side))


def hugging_face(family: str, draw: Callable[[], Any] | None = None, **options: Any) -> Case:
    sizes = {"hidden_size": 48, "num_attention_heads": 6, "num_hidden_layers": 2, "vocab_size": 99}
    sizes |= {"intermediate_size": 80, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}

    def build() -> nn.Module:
        config = transformers.AutoConfig.for_model(family, **sizes | options)
        return transformers.AutoModel.from_config(config)

    return Case(build, draw or tokens())


def patches() -> dict[str, Tensor]:
    return {"pixel_values": torch.randn(2, 3, 32, 32)}


BOTH_SIDES = tokens("input_ids", "decoder_input_ids")
CASES = {
    **{name: vision(name) for name in ("resnet50", "resnext50_32x4d", "densenet121", "mnasnet0_5")},
    **{name: vision(name) for name in ("mobilenet_v3_small", "efficientnet_b0", "regnet_y_400mf")},
    **{name: vision(name) for name in ("squeezenet1_1", "shufflenet_v2_x0_5", "convnext_tiny")},
    "swin_t": vision("swin_t"),
    "googlenet": vision("googlenet", init_weights=False),
    "lraspp_mobilenet_v3_large": vision("lraspp_mobilenet_v3_large", weights_backbone=None),
    "vit_tiny_patch16_224": from_timm("vit_tiny_patch16_224", img_size=64),
    "deit3_small_patch16_224": from_timm("deit3_small_patch16_224", img_size=64, depth=4),
    "eva02_tiny_patch14_224": from_timm("eva02_tiny_patch14_224", 56, img_size=56),
    "mixer_s32_224": from_timm("mixer_s32_224", img_size=64),
    **{name: from_timm(name) for name in ("ghostnet_050", "repvgg_a0", "rexnet_100", "dla34")},
    **{name: from_timm(name) for name in ("resnest14d", "mobilevit_xxs", "poolformer_s12")},
    **{name: from_timm(name) for name in ("pvt_v2_b0", "cs3darknet_s", "nf_regnet_b0")},
    **{name: hugging_face(name) for name in ("bert", "distilbert", "gpt2", "gpt_neox", "phi3")},
    **{name: hugging_face(name, num_key_value_heads=2) for name in ("llama", "qwen2")},
    "qwen3": hugging_face("qwen3", num_key_value_heads=3, head_dim=8),
    "opt": hugging_face("opt", ffn_dim=80),
    "t5": hugging_face("t5", BOTH_SIDES, d_ff=80, d_kv=8),
    "bart": hugging_face("bart", BOTH_SIDES, decoder_layers=2, decoder_attention_heads=6),
    "vit": hugging_face("vit", patches, image_size=32, patch_size=8),
    "deberta-v2": hugging_face("deberta-v2"),
}


def outputs(model: nn.Module, example: Any) -> list[Tensor]:
    result = model(**example) if isinstance(example, dict) else model(example)
    return [x for x in tree_leaves(result) if isinstance(x, Tensor) and x.is_floating_point()]


@torch.no_grad()
def as_if_trained(model: nn.Module, example: Any) -> nn.Module:
    """With no bias or scale at zero, and with the statistics of the data in every BatchNorm."""
    for param in model.parameters():
        if param.squeeze().ndim < 2:
            param.add_(torch.rand_like(param), alpha=0.3)
    for layer in model.modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm):
            layer.momentum = None
    for _ in range(3):
        outputs(model.train(), example())
    return model


def check(case: Case, folder: Path) -> tuple[float, float, int]:
    """The share of the parameters that is left, the change in the outputs, and the groups."""
    torch.manual_seed(0)
    model, example, other = as_if_trained(case.build(), case.draw), case.draw(), case.draw()
    groups = pruning.channels(model, example, 0.5, heads=0.5)
    optimizer = ProxAdamW(model.parameters(), regularizers=groups)
    torch.autograd.backward([x.square().mean() for x in outputs(model, example)])
    for param in model.parameters():  # that of a layer which chance has dropped from this pass
        param.grad = torch.zeros_like(param) if param.grad is None else param.grad
    optimizer.step()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # it must cut all that was accepted
        small = pruning.shrink(model, example)
    pruning.save(small, folder / "small.safetensors")
    loaded = pruning.load(case.build(), folder / "small.safetensors")
    with torch.no_grad():
        whole, cut, again = (outputs(each.eval(), other) for each in (model, small, loaded))
    torch.testing.assert_close(again, cut, rtol=0, atol=0)
    torch.autograd.backward([x.sum() for x in outputs(loaded.train(), other)])
    change = max(float((a - b).abs().max() / a.std()) for a, b in zip(whole, cut, strict=True))
    before, after = (sum(p.numel() for p in each.parameters()) for each in (model, small))
    return after / before, change, len(groups)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of cases, or of any other of timm's models")
    parser.add_argument("--reasons", action="store_true", help="say why layers are left whole")
    args = parser.parse_args(argv)
    print("| architecture | groups | parameters left | change in the outputs | seconds |")
    changed = []
    for name in args.names or CASES:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as seen:
            try:
                left, change, groups = check(CASES.get(name) or from_timm(name), Path(folder))
            except ValueError as error:
                if "no channels that can be removed" not in str(error):
                    raise
                left, change, groups = 1.0, 0.0, 0
                warnings.warn(str(error), stacklevel=1)
        seconds = time.perf_counter() - start
        print(f"| {name} | {groups} | {left:.0%} | {change:.0e} | {seconds:.0f} |", flush=True)
        changed += [] if change < TOLERANCE else [name]
        for warning in seen if args.reasons else ():
            print(warning.message)
    if changed:
        raise SystemExit(f"The outputs of {', '.join(changed)} have changed.")


if __name__ == "__main__":
    main()
