"""Names, strengths and ramps in regularizer groups, for every optimizer that takes them."""

import copy
import io

import pytest
import torch
from torch import nn

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

STOCHASTIC = [SPS, SPSAdam, ProxAdamW]


def network():
    layers = {"first": nn.Linear(2, 3), "norm": nn.LayerNorm(3), "last": nn.Linear(3, 1)}
    return nn.ModuleDict(layers)


@pytest.mark.parametrize(
    ("wanted", "names"),
    [
        ("last.bias", ["last.bias"]),
        (["*.weight"], ["first.weight", "norm.weight", "last.weight"]),
        (["*.weight", "!norm.*"], ["first.weight", "last.weight"]),
        (["last.?ias", "first.bias", "[l]ast.bias"], ["last.bias", "first.bias"]),
    ],
)
def test_names_and_patterns_select_parameters(wanted, names):
    model = network()
    group = {"params": wanted, "prox": "l1", "weight": 1.0}
    optimizer = SPSAdam(model.named_parameters(), regularizers=[group])
    chosen = optimizer.regularizer_groups[0]["params"]
    assert list(map(id, chosen)) == [id(model.get_parameter(name)) for name in names]
    assert optimizer.penalty() == pytest.approx(sum(p.abs().sum().item() for p in chosen))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"params": ["*.weight", "frist.weight"]}, "closest names are 'first.weight'"),
        ({"params": ["!*.bias"]}, "Say what it does act on"),
        ({"strength": -1}, "zero or more"),
        ({"strength": "1"}, "must be a number"),
        ({"ramp": 100}, "pair of step counts"),
        ({"ramp": (5, 2)}, "start ≤ end"),
        ({"ramp": (0.1, 0.7)}, "counts steps"),
    ],
)
def test_a_faulty_group_says_why(keys, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SPSAdam(network().named_parameters(), regularizers=[{"prox": prox.L1(1.0), **keys}])


def test_a_faulty_write_changes_nothing():
    optimizer = SPSAdam(network().parameters(), regularizers=[{"prox": prox.L1(1.0)}])
    (group,) = optimizer.regularizer_groups
    for key, value in {"strength": float("nan"), "prox": prox.L1(2.0), "strenght": 2}.items():
        with pytest.raises(ValueError, match="strength"):
            group[key] = value
    assert group["strength"] == 1 and group["prox"].weight == 1


def start(method, regularizers, **options):
    x = torch.linspace(-2, 2, 6, dtype=torch.float64).view(2, 3).requires_grad_()
    return method([x], lr=0.05, regularizers=regularizers, **options)


def run(optimizer, steps, before=lambda step: None):
    (x,) = optimizer.param_groups[0]["params"]
    for step in steps:
        before(step)
        x.grad = x.detach() - x.detach().roll(1) / 2 - 1
        optimizer.step()
    return x.detach()


def shrink(x, tau):
    return nn.functional.softshrink(x, 0.8 * tau)


@pytest.mark.parametrize("method", STOCHASTIC)
@pytest.mark.parametrize(
    ("op", "scaled"),
    [
        (prox.L1(0.8), prox.L1(0.2)),
        (prox.GroupLasso(0.8, dim=1), prox.GroupLasso(0.2, dim=1)),
        (shrink, lambda x, tau: shrink(x, tau / 4)),
        (prox.Box(-1.0, 1.0), prox.Box(-1.0, 1.0)),
    ],
)
def test_strength_multiplies_a_penalty(method, op, scaled):
    ours = run(start(method, [{"prox": op, "strength": 0.25}]), range(12))
    torch.testing.assert_close(ours, run(start(method, [{"prox": scaled}]), range(12)))


class Annealed(prox.Prox):
    """ℓ1 whose weight is set by hand."""

    weight = 0.0

    def __call__(self, x, tau):
        return x.sign() * (x.abs() - tau * self.weight).relu()

    def coupled_dims(self, ndim):
        return ()


@pytest.mark.parametrize("method", [SPS, SPSAdam])
def test_a_ramp_is_a_weight_raised_by_hand(method):
    by_hand = Annealed()  # and weak: a slope that is known to exceed √v̂ would raise its floor

    def anneal(step):
        by_hand.weight = 0.008 * 0.5 * min(max((step - 3) / 8, 0), 1)

    ramped = start(method, [{"prox": prox.L1(0.008), "strength": 0.5, "ramp": [3, 11]}])
    run(ramped, range(7))
    assert ramped.regularizer_groups[0]["in_force"] == 0.25
    expected = run(start(method, [{"prox": by_hand}]), range(1, 15), anneal)
    torch.testing.assert_close(run(ramped, range(7)), expected)


@pytest.mark.parametrize("method", STOCHASTIC)
def test_a_constraint_is_off_until_its_ramp_starts(method):
    optimizer = start(method, [{"prox": prox.Box(-0.1, 0.1), "ramp": (4, 4)}])
    assert run(optimizer, range(3)).abs().max() > 1 and optimizer.violation() == 0
    x = run(optimizer, range(3))
    optimizer.finalize()
    assert x.abs().max() == 0.1


@pytest.mark.parametrize("method", STOCHASTIC)
def test_written_strengths_and_ramps_survive_a_checkpoint_and_a_copy(method):
    groups = [{"prox": prox.L1(0.8)}, {"prox": prox.GroupLasso(0.5, dim=0), "ramp": (0, 99)}]
    optimizer, resumed, file = start(method, groups), start(method, groups), io.BytesIO()
    run(optimizer, range(3))
    optimizer.regularizer_groups[0]["strength"] *= 3
    optimizer.regularizer_groups[1].update(ramp=(2, 9))
    resumed.param_groups[0]["params"][0].detach().copy_(run(optimizer, range(2)))
    torch.save(optimizer.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    twin = copy.deepcopy(optimizer)
    assert [(g["strength"], g["ramp"]) for g in resumed.regularizer_groups] == [
        (3, None),
        (1, (2, 9)),
    ]
    expected = run(optimizer, range(6))
    assert run(resumed, range(6)).equal(expected) and run(twin, range(6)).equal(expected)
    assert "strength" not in groups[0], "the user's own dicts are left alone"


@pytest.mark.parametrize("method", STOCHASTIC)
def test_lazy_modules_are_checked_once_they_have_shapes(method):
    used, unused = nn.LazyLinear(2), nn.LazyLinear(2)
    params = [*used.parameters(), *unused.parameters()]
    optimizer = method(params, lr=0.1, regularizers=[{"prox": prox.Box(-0.01, 0.01)}])
    misfit = method(params, lr=0.1, regularizers=[{"prox": prox.GroupLasso(1.0, dim=1)}])
    optimizer.load_state_dict(optimizer.state_dict())
    used(torch.ones(3)).sum().backward()
    optimizer.step()
    optimizer.finalize()
    assert used.weight.abs().max().item() == pytest.approx(0.01)
    with pytest.raises(ValueError, match="dim is out of range"):
        misfit.step()


@pytest.mark.parametrize("method", STOCHASTIC)
def test_an_entry_that_a_hook_adds_to_the_state_is_kept(method):
    optimizer, resumed = (start(method, [{"prox": prox.L1(0.1)}]) for _ in range(2))
    optimizer.register_state_dict_pre_hook(lambda held: held.state.update(epoch=3))
    run(optimizer, range(3))
    resumed.load_state_dict(optimizer.state_dict())
    run(resumed, range(2))
    resumed.finalize()
    assert resumed.state_dict()["state"]["epoch"] == 3
