"""Where a Lagrangian ends, against CVXPY and closed forms."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_sps import SPS, AdaN, ConvergenceWarning, Estimate, Lagrangian, ProxAdamW, SPSAdam, prox

pytestmark = pytest.mark.filterwarnings("error")

A = torch.randn(4, 6, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
TARGET = torch.tensor([2.0, -1.0, 1.5, 0.5, -2.0, 1.0], dtype=torch.float64)


def solve(evaluate, terms, method=torch.optim.Adam, lr=0.03, steps=1200, size=6):
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimizer = method([x], lr=lr)
    game = Lagrangian(optimizer, **terms)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 + np.cos(np.pi * step / steps)) / 2
        optimizer.zero_grad()
        evaluate(game, x).backward()
        optimizer.step()
    return x.detach(), game


def distance(x):
    return (x - TARGET).square().sum() / 2


CASES = {
    "upper": (prox.Box(upper=0.5), lambda u: [u <= 0.5]),
    "range": (prox.Box(-1.0, [0.5, 9.0, 1.0, 0.0]), lambda u: [u >= -1, u <= [0.5, 9, 1, 0]]),
    "equation": (prox.Box(0.0, 0.0), lambda u: [u == 0]),
    "ball": (prox.L2Ball(1.0), lambda u: [cp.norm(u) <= 1]),
    "l1 ball": (prox.L1Ball(1.0), lambda u: [cp.norm1(u) <= 1]),
    "l1": (prox.L1(0.3), lambda u: 0.3 * cp.norm1(u)),
    "square": (prox.SquaredL2(2.0), cp.sum_squares),
    "max": (prox.Max(), cp.max),
    "cvar": (prox.CVaR(0.5), lambda u: cp.sum_largest(u, 2) / 2),
    "map": ({"prox": "box", "upper": 0.1, "map": torch.diff}, lambda u: [cp.diff(u) <= 0.1]),
}


@pytest.mark.parametrize("case", CASES)
def test_it_finds_the_optimum(case):
    term, written = CASES[case]
    x, _ = solve(lambda game, x: game(distance(x), u=Estimate(A @ x, count=1)), {"u": term})
    best = cp.Variable(6)
    h, objective = written(A.numpy() @ best), cp.sum_squares(best - TARGET.numpy()) / 2
    problem = (cp.Minimize(objective), h) if isinstance(h, list) else (cp.Minimize(objective + h),)
    cp.Problem(*problem).solve(cp.CLARABEL)
    assert np.linalg.norm(best.value - TARGET.numpy()) > 0.3
    np.testing.assert_allclose(x, best.value, atol=0.03)


@pytest.mark.parametrize("method", [torch.optim.SGD, torch.optim.RMSprop, ProxAdamW, SPS, SPSAdam])
def test_the_multiplier_is_the_price_of_a_noisy_limit(method):
    def evaluate(game, x):
        return game(distance(x), total=x.sum() + 0.3 * torch.randn(()))

    x, game = solve(evaluate, {"total": prox.Box(lower=5.0)}, method, lr=0.02, steps=1500)
    assert x.sum() == pytest.approx(5, abs=0.1)  # each entry rises by 0.5 from the target
    assert game.multipliers["total"] == pytest.approx(-0.5, abs=0.05)
    assert game.estimates["total"] == pytest.approx(5, abs=0.2) and game.violation() < 0.2


@pytest.mark.parametrize(
    "build",
    [
        lambda x: torch.optim.LBFGS(x, max_iter=3),
        lambda x: torch.optim.LBFGS(x, max_iter=3, line_search_fn="strong_wolfe"),
        AdaN,
    ],
    ids=["LBFGS", "with a search", "AdaN"],
)
def test_it_works_inside_a_closure(build):
    warnings.filterwarnings("ignore", "AdaN has stopped")  # it sees its loss change at each step
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    game = Lagrangian(optimizer := build([x]), total=prox.Box(lower=5.0))

    def closure():
        optimizer.zero_grad()
        (loss := game(distance(x), total=x.sum())).backward()
        return loss

    for _ in range(400):
        optimizer.step(closure)
    assert x.sum().item() == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize(("of_loss", "of_value"), [(1e-3, 1e3), (1e3, 1e-3), (1e4, 1e4)])
def test_units_and_offsets_change_nothing(of_loss, of_value):
    def run(a, b):
        def evaluate(game, x):
            return game(a * (distance(x) + 1e3 * (a != 1)), u=b * (A @ x))

        return solve(evaluate, {"u": prox.Box(upper=0.5 * b)}, torch.optim.SGD, 0.02 / a, 200)

    (x, game), (scaled, other) = run(1, 1), run(of_loss, of_value)
    torch.testing.assert_close(scaled, x)
    torch.testing.assert_close(other.multipliers["u"], game.multipliers["u"] * of_loss / of_value)


def test_the_entries_of_a_term_can_have_units_of_their_own():
    units = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)
    x, _ = solve(
        lambda game, x: game(distance(x), u=units * x[::2]), {"u": prox.Box(-units, units)}
    )
    torch.testing.assert_close(x, TARGET.clamp(-1, 1), atol=0.01, rtol=0)


def test_the_exact_value_is_what_is_held():
    def evaluate(game, x):
        return game(distance(x), first=Estimate(x[0].sigmoid(), exact=2 * x[0].item()))

    assert solve(evaluate, {"first": prox.Box(upper=1.0)})[0][0] == pytest.approx(0.5, abs=0.01)


def test_a_loss_that_starts_at_its_minimum_still_gives_way():
    x, _ = solve(lambda game, x: game(x.square().sum(), first=x[0]), {"first": prox.Box(lower=1.0)})
    assert x[0] == pytest.approx(1, abs=0.02)


def test_a_value_that_starts_flat_does_not_inflate_its_multiplier():
    terms = {"size": prox.Box(upper=1.0)}
    x, _ = solve(lambda game, x: game(distance(x), size=x @ x), terms, torch.optim.SGD, 0.003)
    torch.testing.assert_close(x, TARGET / TARGET.norm(), atol=0.01, rtol=0)


def test_limits_alone_give_a_feasible_point():
    x, _ = solve(lambda game, x: game(u=A @ x), {"u": prox.Box(1.0, 2.0)}, torch.optim.SGD, 0.01)
    assert (A @ x - 1.5).abs().max() < 0.52


@pytest.mark.parametrize("op", [prox.L1(), prox.L2(), prox.SquaredL2()], ids=repr)
def test_a_penalty_alone_is_minimized(op):
    x, _ = solve(lambda game, x: game(u=x - TARGET), {"u": op})
    torch.testing.assert_close(x, TARGET, atol=0.02, rtol=0)


def test_groups_that_come_one_at_a_time_still_trade_their_shares():
    centres, turns = torch.tensor([-1.0, 0.0, 0.5, 1.0]).double(), itertools.cycle(torch.eye(4))

    def evaluate(game, x):
        return game(groups=Estimate((x - centres).square(), count=next(turns)))

    x, _ = solve(evaluate, {"groups": prox.Max()}, lr=0.01, steps=3000, size=1)
    assert abs(x) < 0.04  # the mean loss is least at 0.125


def test_a_limit_on_each_sample():
    inputs = torch.randn(40, 3, dtype=torch.float64)
    limits = 0.5 + torch.rand(40, dtype=torch.float64)

    def evaluate(game, x):
        rows = torch.randperm(40)[:10]
        return game((x - 1).square().sum(), each=Estimate(inputs[rows] @ x, index=rows))

    x, game = solve(evaluate, {"each": prox.Box(upper=limits)}, lr=0.01, steps=2000, size=3)
    best = cp.Variable(3)
    held = inputs.numpy() @ best <= limits.numpy()
    cp.Problem(cp.Minimize(cp.sum_squares(best - 1)), [held]).solve(cp.CLARABEL)
    np.testing.assert_allclose(x, best.value, atol=0.03)
    assert game.multipliers["each"].argmax() == held.dual_value.argmax()


@pytest.mark.parametrize("indexed", [False, True])
def test_the_worst_tenth_of_the_samples(indexed):
    points = torch.empty(200, dtype=torch.float64).exponential_()

    def evaluate(game, x):
        rows = torch.randperm(200)[:100]
        return game(tail=Estimate((x - points[rows]).square(), index=rows if indexed else None))

    x, _ = solve(evaluate, {"tail": prox.CVaR(0.1)}, size=1)
    best = cp.Variable()
    cp.Problem(cp.Minimize(cp.sum_largest(cp.square(best - points.numpy()), 20))).solve(cp.CLARABEL)
    assert (
        x.item() == pytest.approx(best.value, abs=0.08) and best.value > points.mean().item() + 0.5
    )


def test_the_worst_group_is_found_through_noise_and_absences():
    centres = torch.tensor([-1.0, 0.0, 0.2, 0.4, 3.0], dtype=torch.float64)

    def evaluate(game, x):
        count = torch.rand(5) < torch.tensor([0.6, 0.9, 0.9, 0.9, 0.9])
        losses = (x - centres).square() + torch.randn(5)
        return game(groups=Estimate(losses.where(count, torch.nan), count=count))

    x, game = solve(evaluate, {"groups": prox.Max()}, steps=3000, size=1)
    assert x.item() == pytest.approx(1, abs=0.07)
    assert game.multipliers["groups"].sum() == pytest.approx(1)
    assert game.multipliers["groups"][1:4].sum() < 0.01


@pytest.mark.parametrize("method", [torch.optim.Adam, torch.optim.SGD])
@pytest.mark.parametrize("kind", ["below its least", "in conflict", "with no gradient"])
def test_a_limit_that_cannot_be_met_is_named(method, kind):
    def evaluate(game, x):
        values = {
            "below its least": (x[0] + 1) ** 2 + 2,
            "in conflict": torch.stack([x[0] + 2, 2 - x[0]]),
            "with no gradient": x[0].detach() ** 2 + 2,
        }
        return game(distance(x), hopeless=values[kind], easy=x[1])

    terms = {"hopeless": prox.Box(upper=1.0), "easy": prox.Box(lower=0.0)}
    with pytest.warns(ConvergenceWarning, match="limit on hopeless") as caught:
        x, game = solve(evaluate, terms, method, lr=0.003, steps=1000)
    assert len(caught) == 1 and x.isfinite().all()
    assert game.violation() == game.violation("hopeless") > 0.9 > game.violation("easy")
