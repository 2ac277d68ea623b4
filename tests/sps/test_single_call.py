"""One gradient an iteration, and the mean of the iterates, against a transcription."""

import copy
import warnings

import numpy as np
import pytest
import torch
from support import published
from support.training import (
    PATHS,
    assert_identical,
    setup,
    snapshot,
    solution_of,
    through_a_file,
    train,
    weights,
)

from torch_sps import SPS, prox
from torch_sps.schedules import SPSDecay

ALPHA, RHO, TAU = 0.05, 0.02, 0.5
BOTH_FORMS = pytest.mark.parametrize("single_call", [True, False])


def transcription(z, resolvents, gradients, g_matrix=None):
    """Yields x_{n+1} and z after each gradient. `g_matrix` adds ℓ1 of its product with z."""
    g_matrix = np.zeros((1, len(z))) if g_matrix is None else g_matrix
    w, v, ahead = [0 * z for _ in resolvents], np.zeros(len(g_matrix)), z
    for noise in gradients:
        g = ahead + noise
        x = [resolvent(z + TAU * dual, TAU) for resolvent, dual in zip(resolvents, w, strict=True)]
        image = published.soft_threshold(0.3)(g_matrix @ z + TAU * v, TAU)
        y = [dual + (z - point) / TAU for dual, point in zip(w, x, strict=True)]
        z = z - ALPHA * (g + sum(y) + g_matrix.T @ (v + (g_matrix @ z - image) / TAU))
        mean = (sum(x) + ahead) / (len(x) + 1)
        w = [dual - ALPHA * 2 * (point - mean) for dual, point in zip(w, x, strict=True)]
        v = v - ALPHA * 2 * (image - g_matrix @ ahead)
        ahead = z - RHO * (g + sum(w) + g_matrix.T @ v)
        yield ahead, z


@pytest.mark.parametrize("form", ["fused", "plain", "mapped"])
def test_it_is_the_iteration_in_the_manual(form):
    start, *gradients = np.random.default_rng(0).normal(size=(31, 37))
    x, matrix = torch.tensor(start), np.diff(np.eye(37), axis=0) if form == "mapped" else None
    groups = [
        {"prox": prox.L1(0.2)},
        {"prox": prox.SecondOrderCone(2.0)},
        {"prox": lambda t, _: t / 2},
    ]
    groups += [{"prox": prox.L1(0.3), "map": matrix}] * (form == "mapped")
    optimizer = SPS(
        [x],
        ALPHA,
        rho=RHO,
        tau=TAU,
        dual_scale=2.0,
        regularizers=groups,
        single_call=True,
        average_from=11,
        fused=form == "fused",
    )
    resolvents = [published.soft_threshold(0.2), published.cone(2.0), lambda t, _: t / 2]
    expected = list(transcription(start, resolvents, gradients, matrix))
    for noise, (ahead, _) in zip(gradients, expected, strict=True):
        x.grad = x + torch.tensor(noise)
        optimizer.step()
        np.testing.assert_allclose(x, ahead, rtol=0, atol=1e-12)
    mean = np.mean([z for _, z in expected[10:]], 0)
    np.testing.assert_allclose(optimizer.state[x]["average"], mean, rtol=0, atol=1e-12)


@PATHS
def test_the_published_form_averages_its_iterates_and_not_its_look_aheads(fused):
    x, seen = torch.zeros(5, dtype=torch.float64), []
    optimizer = SPS([x], 0.1, average_from=5, fused=fused)
    for _ in range(11):
        x.grad = x + torch.randn_like(x)
        optimizer.step()
        seen.append(x.clone())
    with optimizer.solution():
        torch.testing.assert_close(x, (seen[5] + seen[7] + seen[9]) / 3)
    assert x.equal(seen[-1])


@BOTH_FORMS
@pytest.mark.filterwarnings("error")
def test_the_mean_cancels_noise_and_is_sparse_and_feasible(single_call):
    target, errors = torch.tensor([0.0, 0.0, 1.0, -1.0, 3.0]).repeat(8), []
    best = torch.tensor([0.0, 0.0, 0.5, -0.5, 2.0]).repeat(8)
    for average_from in (None, 100):
        x, groups = torch.zeros(40), [{"prox": prox.L1(0.5)}, {"prox": prox.Box(-2.0, 2.0)}]
        options = {"single_call": single_call, "average_from": average_from}
        optimizer = SPS([x], 0.1, regularizers=groups, **options)
        for _ in range(800):
            x.grad = x - target + 0.3 * torch.randn(40)
            optimizer.step()
        optimizer.finalize()
        assert not x[best == 0].any() and x.max() <= 2
        errors.append((x - best).norm())
        with optimizer.solution():
            assert (x - best).norm() == errors[-1]
    assert errors[1] < errors[0] / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("period", [2, 4])
def test_a_loop_with_a_period_is_not_biased(period):
    x = torch.zeros(3)
    optimizer = SPS([x], 0.01, single_call=True, average_from=401)
    for step in range(800):
        x.grad = x - period * (step % period == 0)
        optimizer.step()
    optimizer.finalize()
    torch.testing.assert_close(x, torch.ones(3), rtol=0, atol=0.02)


def test_it_damps_a_game_that_descent_ascent_spirals_out_of():
    x, y = torch.ones(1), torch.ones(1)
    optimizer = SPS([{"params": [x]}, {"params": [y], "maximize": True}], 0.3, single_call=True)
    for _ in range(300):
        x.grad, y.grad = y.clone(), x.clone()
        optimizer.step()
    assert torch.hypot(x, y) < 1e-4


@PATHS
def test_the_default_look_ahead_follows_the_cosine_of_successive_directions(fused):
    curvature = np.linspace(0.01, 1.3, 30)
    x = torch.ones(30, dtype=torch.float64)
    optimizer = SPS([x], 1.0, single_call=True, fused=fused)
    z, ahead, former, share, shares = np.ones(30), np.ones(30), None, 0.05, set()
    for step, noise in enumerate(0.01 * np.random.default_rng(0).normal(size=(100, 30))):
        g = curvature * ahead + noise
        if step and step % 8 == 0:
            c = g @ former / np.linalg.norm(g) / np.linalg.norm(former)
            shares.add(share := max(-0.25, min(share + c / 8, 1 + 2 * c, 1)))
        z, former = z - g, g
        ahead = z - share * g
        x.grad = torch.tensor(curvature) * x + torch.tensor(noise)
        optimizer.step()
        np.testing.assert_allclose(x, ahead, rtol=0, atol=1e-9)
    assert len(shares) > 3


@pytest.mark.parametrize("units", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("size", [2, 5000])
def test_it_bears_the_highest_rate_of_plain_descent(units, size):
    curvature, x = units * torch.linspace(0.05, 1, size), torch.ones(size)
    optimizer = SPS([x], 1.9 / units, single_call=True)
    for _ in range(300):
        x.grad = curvature * x
        optimizer.step()
    assert x.abs().max() < 1e-4


def test_a_mean_on_the_simplex_has_the_zeros_of_the_latest_iterate():
    x = torch.full((6,), 1 / 6)
    options = {"regularizers": [{"prox": prox.Simplex()}], "single_call": True}
    optimizer = SPS([x], 0.05, average_from=1, **options)
    for _ in range(200):
        x.grad = x - torch.tensor([0.7, 0.3, -1, -1, -1, -1])
        optimizer.step()
    optimizer.finalize()
    assert not x[2:].any()
    torch.testing.assert_close(x[:2], torch.tensor([0.7, 0.3]), rtol=0, atol=0.03)
    assert x.sum() == pytest.approx(1, abs=1e-6)


@PATHS
@BOTH_FORMS
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [2, 5, 9])
def test_it_resumes_to_the_bit(single_call, fused, dtype, stop):
    options = {"single_call": single_call, "average_from": 4, "fused": fused}
    first, second, whole = (setup(SPS, dtype, **options) for _ in range(3))
    train(*first, range(stop))
    with first[1].solution():
        saved = through_a_file([part.state_dict() for part in first])
    for part, state in zip(second, saved, strict=True):
        part.load_state_dict(state)
    train(*whole, range(18))
    for run in (second, copy.deepcopy(first)):
        train(*run, range(stop, 18))
        assert_identical(
            [weights(run[0]), solution_of(*run)], [weights(whole[0]), solution_of(*whole)]
        )


@pytest.mark.parametrize("option", [{"single_call": True}, {"average_from": 1}], ids=str)
@pytest.mark.parametrize("order", [1, -1])
def test_a_checkpoint_of_the_other_form_is_refused(option, order):
    ours, theirs = [setup(SPS), setup(SPS, **option)][::order]
    train(*theirs, range(2))
    before = snapshot(ours[1])
    with pytest.raises(ValueError, match=next(iter(option))):
        ours[1].load_state_dict(theirs[1].state_dict())
    assert_identical(snapshot(ours[1]), before)


@PATHS
@pytest.mark.parametrize("after", ["a step", "a step without it", "finalize"])
def test_training_goes_on_from_written_weights(after, fused):
    x, other = torch.zeros(4), torch.zeros(4)
    optimizer = SPS([x, other], 0.01, rho=0.01, single_call=True, fused=fused)
    for step in range(4):
        other.grad = torch.ones(4)
        x.grad = None if step == 3 and after == "a step without it" else other.grad
        optimizer.step()
    if after == "finalize":
        optimizer.finalize()
    x.data.fill_(5.0)
    x.grad = torch.ones(4)
    optimizer.step()
    torch.testing.assert_close(x, torch.full((4,), 4.98))


def test_the_published_decay_counts_a_call_as_an_iteration():
    optimizer = SPS([torch.zeros(1)], 1.0, single_call=True)
    schedule = SPSDecay(optimizer)
    for _ in range(3):
        optimizer.step(), schedule.step()
    assert schedule.get_last_lr() == [pytest.approx(4**-0.51)]


@BOTH_FORMS
@pytest.mark.parametrize("steps", [40, 130])
def test_a_run_that_diverges_warns_once_and_names_both_steps(single_call, steps):
    x = torch.ones(3)
    optimizer = SPS([x], 10.0, single_call=single_call)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            x.grad = x.clone()
            optimizer.step()
        assert any("diverged" in str(w.message) for w in caught) == (steps > 64)
        optimizer.finalize()
    (message,) = (str(w.message) for w in caught if "diverged" in str(w.message))
    assert "rho" in message and "lr" in message


@pytest.mark.parametrize("value", [0.25, -1, True, "100"])
def test_the_start_of_the_mean_is_a_count_of_steps(value):
    with pytest.raises(ValueError, match="count of steps"):
        SPS([torch.zeros(1)], 0.1, average_from=value)
