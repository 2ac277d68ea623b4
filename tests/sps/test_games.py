"""SPS on a noisy bilinear game with two constraints a player, and on games not zero-sum."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from torch_sps import SPS, prox
from torch_sps.baselines import GDA
from torch_sps.problems import MatrixGame

CAP = 0.3
# Rock, paper, scissors with uneven stakes, and a fourth move that each player would like to play
# always. So the caps bind, and the rest of the probability circles.
PAYOFF = np.array(
    [[0, 1, -1.1, 1], [-1, 0, 1, 1], [1.1, -1, 0, 1], [-1, -1, -1, 0]], dtype=np.float64
)


def minimax_strategy(payoff, cap):
    """The row player's strategy, with the column player's problem replaced by its dual."""
    x, level = cp.Variable(len(payoff), nonneg=True), cp.Variable()
    worst_case = level + cap * cp.sum(cp.pos(payoff.T @ x - level))
    cp.Problem(cp.Minimize(worst_case), [cp.sum(x) == 1, x <= cap]).solve()
    return x.value


def distances(game, optimizer, steps, after_step=lambda: None):
    """From the last iterate, not an average and not `solution()`, to the equilibrium."""
    best = np.concatenate([minimax_strategy(PAYOFF, CAP), minimax_strategy(-PAYOFF.T, CAP)])
    assert best[3] == pytest.approx(CAP) and best[7] == pytest.approx(CAP)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    found = []
    for _ in range(steps):
        optimizer.zero_grad()
        game.loss().backward()
        optimizer.step()
        after_step()
        scheduler.step()
        found.append(np.linalg.norm(torch.cat([game.x, game.y]).detach().numpy() - best))
    return np.array(found)


@pytest.mark.parametrize("seed", range(2))
def test_the_last_iterate_of_sps_converges(seed):
    torch.manual_seed(seed)
    game = MatrixGame(PAYOFF, cap=CAP, noise=0.1)
    optimizer = SPS(game.param_groups(), 0.1, rho=0.4, regularizers=game.regularizers())
    assert distances(game, optimizer, 3000)[-300:].max() < 0.02
    with optimizer.solution():
        assert 0 <= game.gap() < 0.02
        assert optimizer.violation() < 1e-9


def test_descent_ascent_does_not():
    game = MatrixGame(PAYOFF, cap=CAP, noise=0.1)
    optimizer = GDA(game.param_groups(), 0.1, regularizers=game.regularizers())
    assert distances(game, optimizer, 3000)[-300:].min() > 0.06


def test_nor_does_descent_ascent_with_exact_projections():
    game = MatrixGame(PAYOFF, cap=CAP, noise=0.1)

    def project():
        for strategy in (game.x.detach().numpy(), game.y.detach().numpy()):
            kinks = np.sort(np.concatenate([strategy, strategy - CAP]))[::-1]
            sums = np.clip(strategy - kinks[:, None], 0, CAP).sum(1)
            strategy[:] = np.clip(strategy - np.interp(1.0, sums, kinks), 0, CAP)

    optimizer = torch.optim.SGD(game.param_groups(), 0.1)
    assert distances(game, optimizer, 3000, project)[-300:].min() > 0.06


@pytest.mark.parametrize(
    ("capacity", "equilibrium"),
    # A best reply is (10 − cost − the other's quantity) / 2, cut off at the capacity.
    [(10.0, (11 / 3, 5 / 3)), (3.0, (3.0, 2.0))],
)
def test_a_cournot_duopoly_reaches_its_nash_equilibrium(capacity, equilibrium):
    first, second = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = SPS([first, second], 0.05, regularizers=[{"prox": prox.Box(0.0, capacity)}])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 2000)
    for _ in range(2000):
        optimizer.zero_grad()
        price = 10 + 0.1 * torch.randn(()) - first - second
        ((1 - price) * first).backward(inputs=[first], retain_graph=True)
        ((3 - price) * second).backward(inputs=[second])
        optimizer.step()
        scheduler.step()
    optimizer.finalize()
    assert (first.item(), second.item()) == pytest.approx(equilibrium, abs=0.01)


def test_a_game_with_no_potential_and_a_kink_reaches_its_equilibrium():
    # The players minimize x²/2 + 2xy − 4x + |x| and y²/2 − xy, the second within [0, 1/2].
    # So y = min(x, 1/2) and x = 3 − 2y, which gives (2, 1/2).
    x, y = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in range(2))
    regularizers = [
        {"params": [x], "prox": prox.L1(1.0)},
        {"params": [y], "prox": prox.Box(0.0, 0.5)},
    ]
    optimizer = SPS([x, y], 0.1, tau=0.4, regularizers=regularizers)
    for _ in range(1000):
        optimizer.zero_grad()
        (x**2 / 2 + 2 * x * y - 4 * x).backward(inputs=[x])
        (y**2 / 2 - x * y).backward(inputs=[y])
        optimizer.step()
    optimizer.finalize()
    assert (x.item(), y.item()) == pytest.approx((2.0, 0.5), abs=1e-6)


@pytest.mark.parametrize("cap", [1 / 3, 0.4, 0.5, 1.0, float("inf")])
def test_the_gap_is_that_of_two_linear_programs(cap):
    payoff = np.random.default_rng(0).normal(size=(3, 5))
    game = MatrixGame(payoff, cap=cap)

    def least(costs):
        return linprog(costs, A_eq=np.ones((1, len(costs))), b_eq=[1], bounds=(0, cap)).fun

    assert game.gap() == pytest.approx(-least(-payoff.mean(0)) - least(payoff.mean(1)), abs=1e-7)


def test_the_noise_is_unbiased_and_has_the_size_asked_for():
    game = MatrixGame([[1, 2], [3, 4]], noise=0.5)
    losses = torch.stack([game.loss() for _ in range(2000)]).detach()
    assert losses.dtype == torch.float64
    assert losses.mean() == pytest.approx(2.5, abs=0.02)
    assert losses.std() == pytest.approx(0.25, rel=0.05)  # the mean of four entries


@pytest.mark.parametrize(
    ("payoff", "options", "message"),
    [
        ([1.0, 2.0], {}, "non-empty matrix"),
        ([[]], {}, "non-empty matrix"),
        ([[float("nan")]], {}, "finite"),
        (PAYOFF, {"cap": 0.2}, "Raise it to 1/4"),
        (PAYOFF, {"cap": float("nan")}, "cannot sum"),
        (PAYOFF, {"noise": -1.0}, "noise"),
    ],
)
def test_an_impossible_game_is_refused(payoff, options, message):
    with pytest.raises(ValueError, match=message):
        MatrixGame(payoff, **options)
