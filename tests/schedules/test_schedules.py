"""The published schedules, and torch's own."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from support.training import (
    METHODS,
    assert_identical,
    loss_on,
    setup,
    through_a_file,
    train,
    weights,
)
from torch.optim import lr_scheduler as stock

from torch_sps import SPS
from torch_sps.schedules import SPSDecay, SPSFixed

pytestmark = pytest.mark.filterwarnings("error")


def warm_up(optimizer):
    return stock.LambdaLR(optimizer, lambda step: min(step / 4, 1))


def in_turn(optimizer, first, second):
    return stock.SequentialLR(optimizer, [first(optimizer), second(optimizer)], [4])


def cosine(optimizer):
    return stock.CosineAnnealingLR(optimizer, 8)


def one_cycle(optimizer):
    return stock.OneCycleLR(optimizer, 0.2, 12, cycle_momentum="betas" in optimizer.defaults)


STOCK = {"warm-up": warm_up, "cosine": cosine, "one cycle": one_cycle}
OURS = {
    "decay": SPSDecay,
    "fixed": lambda optimizer: SPSFixed(optimizer, 16),
    "warm-up, decay": lambda optimizer: in_turn(optimizer, warm_up, SPSDecay),
    "decay, cosine": lambda optimizer: in_turn(optimizer, SPSDecay, cosine),
}


def steps_taken(schedule, iterations=5, lr=0.1, **options):
    """(lr, ρ, lr, α) of each iteration, with ρ and α read off the moves under a unit gradient."""
    w = torch.zeros((), dtype=torch.float64, requires_grad=True)
    optimizer = SPS([w], lr=lr, **options)
    scheduler, rows = schedule(optimizer), []
    w.grad = -torch.ones_like(w)
    for _ in range(iterations):
        start = w.item()
        for _ in range(2):
            used = float(optimizer.param_groups[0]["lr"])
            optimizer.step()
            scheduler.step()
            rows += [used, w.item() - start]
    return np.reshape(rows, (-1, 4)).T


@pytest.mark.parametrize("rho", [None, 0.3])
@pytest.mark.parametrize("lr", [0.5, torch.tensor(0.5, dtype=torch.float64)])
def test_decay_takes_the_published_steps(rho, lr):
    _, rhos, _, alphas = steps_taken(SPSDecay, lr=copy.deepcopy(lr), rho=rho)
    k = np.arange(1, 6)
    np.testing.assert_allclose(alphas, 0.5 * k**-0.51)
    np.testing.assert_allclose(rhos, (rho or 0.5) * k**-0.25)


@pytest.mark.parametrize(("lipschitz", "rho"), [(None, 0.5), (0.1, 0.5), (4.0, 0.125)])
def test_fixed_takes_the_published_steps(lipschitz, rho):
    _, rhos, _, alphas = steps_taken(lambda optimizer: SPSFixed(optimizer, 16, lipschitz), lr=5.0)
    np.testing.assert_allclose(rhos, rho)
    np.testing.assert_allclose(alphas, 5 * rho**2)


@pytest.mark.parametrize("name", STOCK)
@pytest.mark.parametrize("rho", [None, 0.3])
def test_rho_follows_the_root_of_lr(name, rho):
    first, rhos, second, alphas = steps_taken(STOCK[name], rho=rho)
    np.testing.assert_allclose(rhos, (rho or 0.1) * np.sqrt(first / 0.1), atol=1e-12)
    np.testing.assert_allclose(alphas, second, atol=1e-12)


def test_decay_can_follow_a_warm_up():
    _, rhos, _, alphas = steps_taken(OURS["warm-up, decay"])
    k = np.arange(1, 4)
    np.testing.assert_allclose(alphas, [0.025, 0.075, *(0.1 * k**-0.51)])
    np.testing.assert_allclose(rhos, [0, 0.1 * math.sqrt(0.5), *(0.1 * k**-0.25)])


def objective(model, optimizer):
    with optimizer.solution():
        return np.mean([loss_on(model, index).item() for index in range(50)]) + optimizer.penalty()


@METHODS
def test_nothing_moves_while_lr_is_zero(method):
    model, optimizer = setup(method, lr=0.0)
    start = weights(model)
    assert_identical(weights(train(model, optimizer, range(4))), start)
    for index in range(1, 200):  # a warm-up by hand
        optimizer.param_groups[0]["lr"] = 0.05 * min(index / 20, 1)
        train(model, optimizer, [index])
    steady = setup(method)
    train(*steady, range(1, 200))
    assert objective(model, optimizer) == pytest.approx(objective(*steady), rel=0.05)


def test_reduce_on_plateau_slows_both_steps():
    class OnAFlatMetric(stock.ReduceLROnPlateau):
        def step(self):
            super().step(1.0)

    first, rhos, second, alphas = steps_taken(lambda o: OnAFlatMetric(o, factor=0.25, patience=2))
    assert second[-1] == 0.1 / 16
    np.testing.assert_allclose(alphas, second)
    np.testing.assert_allclose(rhos, np.sqrt(0.1 * first))


def test_a_group_added_later_is_scheduled_from_its_own_lr():
    model, optimizer = setup()
    scheduler = SPSDecay(optimizer)
    train(model, optimizer, range(2), scheduler)
    optimizer.add_param_group({"params": [torch.ones(1)], "lr": 0.5})
    train(model, optimizer, range(2), scheduler)
    assert scheduler.get_last_lr() == pytest.approx([0.05 * 3**-0.51, 0.5 * 3**-0.51])


def scheduled(name, steps=0):
    model, optimizer = setup()
    scheduler = {**STOCK, **OURS}[name](optimizer)
    return train(model, optimizer, range(steps), scheduler), optimizer, scheduler


@pytest.mark.parametrize("name", [*OURS, *STOCK])
@pytest.mark.parametrize("stop", [0, 2, 3, 4, 7])
def test_a_schedule_resumes_bit_for_bit(name, stop):
    saved = through_a_file([part.state_dict() for part in scheduled(name, stop)])
    model, optimizer, scheduler = scheduled(name)
    for part, state in zip((model, optimizer, scheduler), saved, strict=True):
        part.load_state_dict(state)
    train(model, optimizer, range(stop, 10), scheduler)
    assert_identical(weights(model), weights(scheduled(name, 10)[0]))


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("stop", [3, 6])
def test_ours_may_be_built_after_the_optimizer_is_loaded(name, stop):
    saved = through_a_file([part.state_dict() for part in scheduled(name, stop)])
    model, optimizer = setup()
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    scheduler = OURS[name](optimizer)
    scheduler.load_state_dict(saved[2])
    train(model, optimizer, range(stop, 10), scheduler)
    assert_identical(weights(model), weights(scheduled(name, 10)[0]))


@pytest.mark.parametrize("name", ["decay", "fixed", "decay, cosine"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda parts: pickle.loads(pickle.dumps(parts))])
def test_optimizer_and_schedule_are_copied_together(name, clone):
    original = scheduled(name, 5)
    for model, optimizer, scheduler in (clone(original), original):
        train(model, optimizer, range(5, 10), scheduler)
        assert_identical(weights(model), weights(scheduled(name, 10)[0]))


def test_numpy_rates_leave_the_checkpoint_loadable():
    model, optimizer = setup()
    train(model, optimizer, range(3), stock.LambdaLR(optimizer, lambda step: np.exp(-step)))
    saved = through_a_file(optimizer.state_dict())
    assert saved["param_groups"][0]["lr"] == pytest.approx(0.05 * math.exp(-3))


def test_wrong_arguments_and_checkpoints_are_refused():
    model, optimizer, scheduler = scheduled("decay", 3)
    with pytest.raises(TypeError, match="schedules SPS, SPSAdam and DSEG; got SGD"):
        SPSDecay(torch.optim.SGD(model.parameters()))
    with pytest.raises(ValueError, match="iterations must be"):
        SPSFixed(optimizer, 0)
    with pytest.raises(ValueError, match="lipschitz must be"):
        SPSFixed(optimizer, 10, lipschitz=-1)
    before = scheduler.state_dict()
    for saved, message in [
        (scheduled("fixed")[2].state_dict(), "saved by SPSFixed, not SPSDecay"),
        (scheduled("cosine")[2].state_dict(), "saved by another scheduler"),
        ({**before, "version": 99}, "needs a newer torch_sps"),
        ({**before, "steps": before["steps"] * 2}, "2 parameter groups, not 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            scheduler.load_state_dict(saved)
    assert scheduler.state_dict() == before
