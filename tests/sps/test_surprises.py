"""Training scripts that were written for Adam get the right result, or one warning."""

import functools

import pytest
import torch
from support.training import assert_identical, loss_on, network, setup, train, weights
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from torch_sps import DSEG, SPS, SPSAdam, baselines, prox
from torch_sps.schedules import SPSDecay

pytestmark = pytest.mark.filterwarnings("error")

OPTIMIZERS = [SPS, SPSAdam, DSEG, *(getattr(baselines, name) for name in baselines.__all__)]


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_keywords_that_ask_for_nothing_are_accepted(method):
    model = nn.LazyLinear(1)
    neutral = {"weight_decay": 0.0, "foreach": None, "amsgrad": False, "regularizers": None}
    optimizer = method(model.parameters(), lr=0.1, **neutral)
    model(torch.ones(2))
    closures = [lambda: model(torch.ones(2)).square().sum().backward()]
    before = weights(model)
    optimizer.step(*closures * (2 if method is baselines.FRBVR else 1))
    assert not torch.equal(weights(model), before)
    with pytest.raises(TypeError, match="AdamW is far too strong"):
        method(model.parameters(), lr=0.1, weight_decay=0.01)
    with pytest.raises(TypeError, match="unexpected keyword argument 'wieght_decay'"):
        method(model.parameters(), lr=0.1, wieght_decay=0)
    optimizer.param_groups[0]["weight_decay"] = 0.1
    with pytest.raises(ValueError, match="ProxAdamW"):
        optimizer.step(*closures * (2 if method is baselines.FRBVR else 1))
    optimizer.register_state_dict_pre_hook(lambda held: held.state.update(epoch=3))
    assert optimizer.state_dict()["state"]["epoch"] == 3
    optimizer.finalize()


class Wrapper(torch.optim.Optimizer):
    def __init__(self, params, **options):
        super().__init__(params, options)
        self.base = SPSAdam(self.param_groups, lr=0.05)


@pytest.mark.parametrize("schedule", [lambda _: None, SPSDecay], ids=["constant", "published"])
@pytest.mark.parametrize(
    "build",
    [
        lambda params: Wrapper(params, rho=2.0).base,
        lambda params: SPSAdam([{"params": params, "rho": 2.0, "adaptive": True}], 0.05),
        lambda params: SPSAdam([{"params": params, "rho": 2.0, "own_rho": None}], 0.05),
    ],
)
def test_a_wrappers_rho_is_neither_read_nor_written(build, schedule):
    model, twin = network(), network()
    ours, plain = build(model.parameters()), SPSAdam(twin.parameters(), 0.05)
    train(model, ours, range(5), schedule(ours))
    assert_identical(weights(model), weights(train(twin, plain, range(5), schedule(plain))))
    assert ours.param_groups[0]["rho"] == 2.0


def test_a_rho_of_doubtful_origin_is_reported():
    model, optimizer = setup()
    optimizer.param_groups[0]["rho"] = 2.0
    with pytest.warns(RuntimeWarning, match='add "own_rho"'):
        train(model, optimizer, range(2))


def noam(step):
    return min((step + 1) / 10, (10 / (step + 1)) ** 0.5)


@pytest.mark.parametrize("shape", [noam, lambda step: min((step + 1) / 10, 1)])
def test_a_schedule_that_holds_the_whole_rate_is_followed(shape):
    def loss(lr):
        model, optimizer = setup(lr=lr)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: 0.02 / lr * shape(k))
        train(model, optimizer, range(200), schedule)
        optimizer.finalize()
        return sum(loss_on(model, index).item() for index in range(20)) / 20 + optimizer.penalty()

    with pytest.warns(RuntimeWarning, match="peaked at lr = 0.02") as caught:
        assert loss(lr=1.0) == pytest.approx(loss(lr=0.02), rel=0.05)
    assert len(caught) == 1


def test_a_warm_up_by_epochs_is_no_peak():
    model, optimizer = setup()
    for lr in (1e-4, 1e-3, 0.05, 1e-3, 1e-4):
        optimizer.param_groups[0]["lr"] = lr
        train(model, optimizer, range(3))
    assert optimizer.param_groups[0]["first_lr"] == 0.05


def trained(layers, op, **options):
    model = nn.Sequential(*layers, nn.ReLU(), nn.Linear(16, 1))
    matrix = next(param for param in model.parameters() if param.shape == (16, 10))
    group = {"params": [matrix], "prox": op}
    optimizer = SPSAdam(model.parameters(), lr=0.03, regularizers=[group], **options)
    for x in torch.randn(120, 32, 10):
        optimizer.zero_grad()
        (model(x) - x[:, :1].abs()).square().mean().backward()
        optimizer.step()
    return model, optimizer


@pytest.mark.parametrize(
    "layers",
    [lambda: [nn.Linear(10, 16), nn.BatchNorm1d(16)], lambda: [weight_norm(nn.Linear(10, 16))]],
    ids=["BatchNorm", "weight_norm"],
)
def test_zeroed_rows_that_the_model_normalizes_are_reported_once(layers):
    _, optimizer = trained(layers(), prox.GroupLasso(0.05, dim=1))
    with pytest.warns(RuntimeWarning, match="rows of .* normalizes"), optimizer.solution():
        pass
    optimizer.finalize()
    trained(layers(), prox.L1(1e-4))[1].finalize()


def test_a_solution_is_reported_if_far_and_not_if_merely_sparse():
    with pytest.warns(RuntimeWarning, match="differs from the trained"):
        trained([nn.Linear(10, 16)], prox.L1(0.01), tau=100.0)[1].finalize()
    model, optimizer = trained([nn.Linear(10, 16)], prox.GroupLasso(0.02, dim=1))
    optimizer.finalize()
    assert model[0].weight.eq(0).all(1).any()


@pytest.mark.parametrize("method", [SPS, SPSAdam, functools.partial(SPS, single_call=True)])
@pytest.mark.parametrize("size", [1.5, 8.0, 1e3])
def test_rows_that_start_outside_a_ball_and_are_never_used_rest_on_it(method, size):
    directions = torch.nn.functional.normalize(torch.randn(4, 16))
    table = size * directions
    optimizer = method([table], 0.05, regularizers=[{"prox": prox.L2Ball(1.0, dim=1)}])
    for _ in range(200):
        table.grad = table * torch.tensor([[1.0], [1], [0], [0]])
        optimizer.step()
    optimizer.finalize()
    torch.testing.assert_close(table[2:], directions[2:], rtol=0, atol=1e-3)


def test_a_prox_that_fails_in_the_first_step_leaves_the_start_where_it_was():
    x, groups = torch.full((3,), 5.0), [{"prox": prox.Box(-1, 1)}, {"prox": lambda x, tau: 1 / 0}]
    optimizer = SPS([x], 0.1, regularizers=groups, single_call=True)
    x.grad = torch.ones(3)
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    assert x.tolist() == [5, 5, 5]


@pytest.mark.parametrize(
    ("options", "adversary", "warns"),
    [
        ({}, True, True),
        ({}, False, False),
        ({"betas": (0.5, 0.99)}, True, False),
        ({"rho": 0.1}, True, False),
    ],
)
def test_momentum_that_outlasts_the_look_ahead_in_a_game_warns(options, adversary, warns, recwarn):
    x, y = torch.ones(1), torch.ones(1)
    optimizer = SPSAdam([{"params": [x]}, {"params": [y], "maximize": adversary}], 0.01, **options)
    x.grad, y.grad = y.clone(), x.clone()
    optimizer.step()
    assert any("betas=(0, " in str(w.message) for w in recwarn) == warns


@pytest.mark.parametrize(("lr", "warns"), [(0.05, True), (1e-4, False)])
def test_a_network_that_trains_far_outside_its_set_warns(lr, warns, recwarn):
    weights = [torch.zeros(16, 16), torch.zeros(16, 16)]
    optimizer = SPSAdam(weights, lr, (0.0, 0.99), regularizers=[{"prox": prox.Box(-0.01, 0.01)}])
    for _ in range(260):
        for weight in weights:
            weight.grad = torch.randn(16, 16)
        optimizer.step()
    assert any("outside Box" in str(w.message) for w in recwarn) == warns
