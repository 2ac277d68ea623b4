"""What one call and one step do, and what bad input leaves behind."""

import copy
import math
import pickle

import pytest
import torch
from support import limited
from support.training import assert_identical, through_a_file
from torch.utils.checkpoint import checkpoint

from torch_sps import SPS, ConvergenceWarning, Estimate, Lagrangian, NotFiniteError, ProxAdamW, prox

pytestmark = pytest.mark.filterwarnings("error")


def simple(term=None, size=3):
    x = torch.arange(1.0, size + 1, dtype=torch.float64).requires_grad_()
    optimizer = torch.optim.SGD([x], 1e-3)
    return x, optimizer, Lagrangian(optimizer, u=term or prox.Box(upper=0.0))


def step(optimizer, scalar):
    optimizer.zero_grad()
    scalar.backward()
    optimizer.step()


def test_a_call_has_the_losss_value_and_the_lagrangians_gradient():
    x, optimizer, game = simple()
    step(optimizer, game(-x.sum(), u=x.square()))
    optimizer.zero_grad()
    (scalar := game(loss=-x.sum(), u=x.square())).backward()
    assert scalar == -x.sum() and game.multipliers["u"].min() > 0
    torch.testing.assert_close(x.grad, 2 * x.detach() * game.multipliers["u"] - 1)


def test_the_tail_of_a_batch_is_its_worst_samples_whatever_its_size():
    x, optimizer, game = simple(prox.CVaR(0.25), 10)
    assert game(u=x[:8]).item() == 7.5
    (scalar := game(u=x)).backward()
    assert scalar.item() == pytest.approx((10 + 9 + 8 / 2) / 2.5)
    assert x.grad.tolist() == pytest.approx([0] * 7 + [0.2, 0.4, 0.4])
    optimizer.step()
    assert game.multipliers["u"].equal(x.grad)


@pytest.mark.parametrize("term", [prox.Box(upper=0.0), prox.Max(), prox.L2Ball(0.1)], ids=repr)
def test_an_absent_group_keeps_its_multiplier_and_gives_no_gradient(term):
    x, optimizer, game = simple(term)
    step(optimizer, game(-x.sum(), u=x * 1))
    before = game.multipliers["u"]
    values = x + torch.tensor([0, math.nan, 0])
    step(optimizer, game(-x.sum(), u=Estimate(values, count=[4, 0, 1])))
    assert (game.multipliers["u"] == before).tolist() == [False, True, False] and x.grad[1] == -1


def test_a_gap_waits_until_both_groups_have_come():
    x, optimizer, game = simple({"prox": prox.Box(upper=0.0), "map": torch.diff}, 2)
    step(optimizer, game(-x.sum(), u=Estimate(x * 1, count=[1, 0])))
    assert game.multipliers["u"] == 0 and game.estimates["u"].isnan()
    step(optimizer, game(-x.sum(), u=Estimate(x * 1, count=[0, 1])))
    assert game.multipliers["u"] > 0 and game.estimates["u"] == pytest.approx(1, abs=0.01)


def test_the_values_since_the_last_update_are_pooled_by_their_counts():
    x, optimizer, game = simple()
    game(-x.sum(), u=Estimate(x[:2] * 0 + 1, count=[1, 0])).backward()
    step(optimizer, game(-x.sum(), u=Estimate(x[:2] * 0 + 5, count=3)))
    assert game.estimates["u"].tolist() == [4, 5]


def test_indices_may_repeat_and_rise():
    x, optimizer, game = simple()
    step(optimizer, game(-x.sum(), u=Estimate(x * 1, index=[1, 0, 1])))
    step(optimizer, game(-x.sum(), u=Estimate(x[:1] * 0 - 1, index=torch.tensor([3]))))
    assert game.estimates["u"].tolist() == pytest.approx([2, 2, math.nan, -1], nan_ok=True)
    assert (game.multipliers["u"] > 0).tolist() == [True, True, False, False]


def test_under_sps_the_multipliers_move_at_every_second_step():
    run, seen = limited.setup(SPS), []
    for index in range(6):
        seen.append(limited.train(*run, [index])["multipliers"]["groups"][0].item())
    assert seen[0] == 0.5 != seen[1] == seen[2] != seen[3] == seen[4] != seen[5]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_validation_changes_nothing(mode):
    (model, optimizer, game), other = limited.setup(), limited.setup()
    for index in range(3):
        with mode():
            x = limited.batch(100)
            loss, values = limited.terms_of(model(x), x)
            assert game(loss, **values) is loss and game(groups=values["groups"]) > 0
        result = limited.train(model, optimizer, game, [index])
    assert_identical(result, limited.train(*other, range(3)))


BAD = {
    "NaN": (lambda x: {"u": x * math.nan}, NotFiniteError, "u is not finite"),
    "infinite": (lambda x: {"u": Estimate(x, exact=x / 0)}, NotFiniteError, "u is not finite"),
    "shape": (lambda x: {"u": x[:2]}, ValueError, r"u has the shape \(2,\)"),
    "exact": (lambda x: {"u": Estimate(x, exact=1.0)}, ValueError, "`exact`"),
    "count": (lambda x: {"u": Estimate(x, count=[1, 2])}, ValueError, "minlength"),
    "negative": (lambda x: {"u": Estimate(x, count=-1)}, ValueError, "zero or more"),
    "index": (lambda x: {"u": Estimate(x, index=[0, 1, 2])}, ValueError, "every call"),
    "mask": (lambda x: {"u": Estimate(x, index=x > 0)}, ValueError, "whole number"),
    "number": (lambda x: {"u": 0.5}, TypeError, "floating-point tensor"),
    "name": (lambda x: {"uu": x}, TypeError, "Did you mean 'u'"),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_value_is_explained_and_moves_nothing(fault):
    x = torch.ones(3, requires_grad=True)
    optimizer = torch.optim.Adam([x])
    game = Lagrangian(optimizer, good=prox.Box(upper=0.0), u=prox.Box(upper=0.0))
    step(optimizer, game(-x.sum(), good=x[0], u=x * 1))
    before, (values, kind, message) = copy.deepcopy(optimizer.state_dict()), BAD[fault]
    with pytest.raises(kind, match=message):
        game(x.sum(), good=x[0], **values(x))
    assert_identical(optimizer.state_dict(), before)


def test_bad_losses_and_terms_are_explained():
    x, optimizer, game = simple(prox.Box(upper=[0.0, 1.0]))
    with pytest.raises(ValueError, match=r"The term u: .*shape \(3,\)"):
        game(x.sum(), u=x)
    with pytest.raises(ValueError, match="Take its mean"):
        game(x, u=x[:2])
    with pytest.raises(NotFiniteError, match="loss is NaN"):
        game(x.sum() * math.nan, u=x[:2])
    with pytest.raises(ValueError, match="already has a Lagrangian"):
        Lagrangian(optimizer, other=prox.Max())
    with pytest.raises(ValueError, match="convex"):
        simple(prox.Sparsity(0.5))
    with pytest.raises(TypeError, match=r"such as prox\.Box"):
        simple(0.03)
    with pytest.raises(TypeError, match="is_constraint"):
        simple(lambda x, tau: x.clamp(max=0))
    with pytest.raises(ValueError, match="not affine"):
        simple({"prox": prox.Max(), "map": torch.abs})[2](u=x)


def test_a_term_that_is_never_given_is_reported():
    x, optimizer, game = simple()
    with pytest.warns(ConvergenceWarning, match="u has had no value"):
        for _ in range(100):
            step(optimizer, game(x.sum()))


@pytest.mark.parametrize("method", [torch.optim.AdamW, torch.optim.SGD, ProxAdamW, SPS])
@pytest.mark.parametrize("stop", [0, 3, 33])
@pytest.mark.parametrize("route", ["file", "loaded first", "deepcopy", "pickle"])
def test_it_resumes_to_the_bit(method, stop, route):
    first = limited.setup(method)
    limited.train(*first, range(stop))
    if route in ("deepcopy", "pickle"):
        second = copy.deepcopy(first) if route == "deepcopy" else pickle.loads(pickle.dumps(first))
    else:
        model = limited.network()
        optimizer = method(model.parameters(), lr=0.01)
        game = limited.game_for(optimizer) if route == "file" else None
        for part, saved in zip((model, optimizer), first, strict=False):
            part.load_state_dict(through_a_file(saved.state_dict()))
        second = model, optimizer, game or limited.game_for(optimizer)
    assert_identical(*(limited.train(*run, range(stop, 40)) for run in (second, first)))


def test_a_checkpoint_of_other_terms_is_refused_and_one_of_none_starts_afresh():
    x, optimizer, game = simple()
    step(optimizer, game(-x.sum(), u=x * 1))
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match=r"upper=1\.0"):
        optimizer.load_state_dict(simple(prox.Box(upper=1.0))[1].state_dict())
    assert_identical(optimizer.state_dict(), before)
    optimizer.load_state_dict(torch.optim.SGD([x], 0.1).state_dict())
    assert not game.multipliers["u"].any()


@pytest.mark.parametrize("fused", [False, True])
def test_a_grad_scaler_changes_nothing_and_its_skipped_steps_move_nothing(fused):
    model, optimizer, game = limited.setup(dtype=torch.float32, fused=fused)
    scaler = torch.amp.GradScaler("cpu")

    def scaled_step(index, factor=1.0):
        optimizer.zero_grad()
        scaler.scale(limited.objective(model, game, limited.batch(index)) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
        return limited.outcome(model, game)

    *_, before = map(scaled_step, range(5))
    plain = limited.train(*limited.setup(dtype=torch.float32, fused=fused), range(5))
    torch.testing.assert_close(before, plain)
    assert_identical(scaled_step(5, math.inf), before)


def test_under_autocast_it_follows_the_plain_run():
    with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):
        mixed = limited.train(*limited.setup(dtype=torch.float32), range(10))
    plain = limited.train(*limited.setup(dtype=torch.float32), range(10))
    torch.testing.assert_close(mixed["multipliers"], plain["multipliers"], rtol=0.1, atol=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "how", ["reentrant", "checkpoint", "compiled", "all compiled", "all reentrant"]
)
def test_a_graph_that_allows_one_pass_only_still_meets_its_limit(how):
    model = limited.network()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    game = Lagrangian(optimizer, mean=prox.Box(upper=-500.0))

    def heads(outputs, x):
        return (outputs[:, 0] - x.sum(1)).square().mean(), 1e3 * outputs.mean()

    wrap = {
        "reentrant": lambda f: lambda x: checkpoint(f, x, use_reentrant=True),
        "checkpoint": lambda f: lambda x: checkpoint(f, x, use_reentrant=False),
        "compiled": lambda f: torch.compile(f, backend="aot_eager"),
    }[how.split()[-1]]
    whole, body, x = (
        wrap(lambda x: heads(model(x), x)),
        wrap(model),
        limited.batch(0).requires_grad_(),
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        loss, mean = whole(x) if "all" in how else heads(body(x), x)
        step(optimizer, game(loss, mean=mean))
        schedule.step()
    assert game.estimates["mean"] == pytest.approx(-500, rel=0.1)
