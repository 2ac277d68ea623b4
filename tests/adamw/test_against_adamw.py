"""Where it has nothing to regularize, ProxAdamW is `torch.optim.AdamW`."""

import copy
import inspect

import pytest
import torch
from torch import nn

from torch_sps import ProxAdamW, prox


def parameters(dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    shapes = [(5, 3), (3,), (), (0, 2)]
    return [torch.randn(s, generator=generator, dtype=dtype).requires_grad_() for s in shapes]


def train(optimizer, steps, after=lambda params: None):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        for group in optimizer.param_groups:
            group["lr"] = 0.05 * min(step, 3) / (1 + step / 4)  # from zero, up, and down
        for index, param in enumerate(params):
            noise = torch.randn(param.shape, generator=generator, dtype=param.dtype)
            param.grad = None if (step + index) % 4 == 3 else param.detach() + noise
        optimizer.step()
        with torch.no_grad():
            after(params)
    return params


def test_it_has_adamws_arguments_and_defaults():
    ours, theirs = (inspect.signature(c).parameters for c in (ProxAdamW, torch.optim.AdamW))
    described = [[(p.name, p.kind, p.default) for p in given.values()] for given in (ours, theirs)]
    assert described[0][: len(theirs)] == described[1]


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128])
@pytest.mark.parametrize(
    "options",
    [{}, {"amsgrad": True, "betas": (0.5, 0.7)}, {"maximize": True, "weight_decay": 0.5, "eps": 1}],
)
def test_it_takes_adamws_steps(options, dtype, fused):
    ours = train(ProxAdamW(parameters(dtype), fused=fused, **options), range(20))
    theirs = train(torch.optim.AdamW(parameters(dtype), **options), range(20))
    rounding = 50 * torch.finfo(dtype).eps
    torch.testing.assert_close(ours, theirs, rtol=rounding, atol=rounding)


@pytest.mark.parametrize("fused", [None, False])
def test_a_lone_box_is_adamw_with_clipping(fused):
    def clip(params):
        for param in params:
            if param.grad is not None:
                param.clamp_(-0.3, 0.2)

    boxed = ProxAdamW(parameters(), fused=fused, regularizers=[{"prox": prox.Box(-0.3, 0.2)}])
    expected = train(torch.optim.AdamW(parameters()), range(40), clip)
    torch.testing.assert_close(train(boxed, range(40)), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("amsgrad", [False, True])
def test_it_continues_from_adamws_checkpoint(amsgrad):
    adamw = torch.optim.AdamW(parameters(), weight_decay=0.3, amsgrad=amsgrad, fused=True)
    params, saved = copy.deepcopy((train(adamw, range(6)), adamw.state_dict()))
    group = {"params": params[:1], "prox": prox.L1(50.0), "ramp": (100, 200)}
    optimizer = ProxAdamW(params, regularizers=[group])
    optimizer.load_state_dict(saved)
    assert torch.is_tensor(saved["state"][0]["step"]), "the user's dict is left alone"
    torch.testing.assert_close(train(optimizer, range(6, 12)), train(adamw, range(6, 12)))
    optimizer.regularizer_groups[0]["ramp"] = None
    assert not train(optimizer, range(12, 150))[0].any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: torch.optim.Adam(p, weight_decay=0.1), "not AdamW's decay"),
        (lambda p: torch.optim.AdamW(p[:2]), "has 2 parameters, not 4"),
        (lambda p: torch.optim.AdamW(p[::-1]), "not a tensor of shape"),
        (lambda p: torch.optim.AdamW([{"params": p[:1]}, {"params": p[1:]}]), "2 parameter groups"),
        (lambda p: torch.optim.SGD(p), "not the state_dict of"),
    ],
)
def test_another_checkpoint_is_refused(make, message):
    other, optimizer = make(parameters()), ProxAdamW(parameters())
    train(other, range(3))
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(other.state_dict())
    assert all(state == {"step": 0} for state in optimizer.state.values())


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_small_steps_add_up_in_sixteen_bits_and_a_write_is_kept(dtype, fused):
    weight = nn.Parameter(torch.ones(2, dtype=dtype))
    optimizer = ProxAdamW([weight], lr=1e-4, weight_decay=0, fused=fused)
    for step in range(625):
        weight.grad = torch.ones_like(weight)
        optimizer.step()
        if step == 0:
            weight.data[1] = 0.5
    assert weight.tolist() == [0.9375, 0.4375]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capturable": True}, "outside the CUDA graph"),
        ({"differentiable": True}, "no gradient flows"),
        ({"lr": -1.0}, "lr must be finite"),
        ({"betas": (0.9, 1.0)}, "less than 1"),
        ({"memory": 0.5}, "at least 1"),
        ({"regularizers": [{"prox": prox.L1(1.0), "map": torch.ones(1, 19)}]}, 'takes no "map"'),
    ],
)
def test_a_bad_option_says_why(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ProxAdamW(parameters(), **options)
