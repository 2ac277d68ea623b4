"""Thousands of unknowns with a few in each residual, held against plain dense steps and SciPy."""

import copy

import pytest
import scipy.optimize
import torch
from support.fits import parameter
from support.scripts import load_script
from torch.testing import assert_close

from torch_sps import AdaN, GaussNewton, prox
from torch_sps.linalg import elimination

problems = load_script("benchmarks/sparse/sparse_problems.py")


def solved(residuals, start, method=GaussNewton, steps=25, **options):
    x = start.clone().requires_grad_()
    closure = (
        (lambda: residuals(x)) if method is GaussNewton else lambda: residuals(x).square().sum()
    )
    optimizer = method([x], **options)
    result = optimizer.solve(closure, steps)
    assert result.solved
    return x.detach(), result.loss, optimizer


def by_plain_steps(fit):
    x = fit.start.clone()
    for _ in range(7):
        jacobian = torch.autograd.functional.jacobian(fit.residuals, x, vectorize=True)
        x -= torch.linalg.lstsq(jacobian, fit.residuals(x), rcond=1e-12, driver="gelsd").solution
    return x, fit.residuals(x).square().sum().item()


@pytest.mark.parametrize("method", [GaussNewton, AdaN])
@pytest.mark.parametrize("draw", [problems.laps, problems.bundle, problems.bratu])
def test_the_optimum_is_that_of_dense_steps(draw, method):
    fit = draw(330)
    assert solved(*fit[1::-1], method)[1] == pytest.approx(by_plain_steps(fit)[1], 1e-8, 1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_chain_that_no_dense_matrix_could_hold(dtype):
    truth = (torch.arange(60_000, dtype=dtype) / 50).sin()

    def model(x):
        return torch.cat([x + 0.2 * x**3, 30 * x.diff()])

    found = solved(lambda x: model(x) - model(truth), 0 * truth)[0]
    assert_close(found, truth, rtol=0, atol=1e4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("case", ["bounds", "a dense row", "entries appear", "a hidden NaN"])
def test_curves_that_share_a_parameter(case):
    t, heights = torch.linspace(-1, 3, 12).double(), 1 + torch.rand(300, 1).double()
    y = heights * t.clamp(min=0) ** 0.7 + 0.01 * torch.randn(300, 12)

    def residuals(p):
        base = t if case == "a hidden NaN" else t.abs()
        own = (p[1:, None] * torch.where(t > 0, base ** p[0], 0.0) - y).flatten()
        return torch.cat([own, (case == "a dense row") * (p[1:].sum() - 400)[None]])

    start, upper = torch.ones(301).double(), 1.7 if case == "bounds" else 9.0
    start[1:] *= case != "entries appear"
    found, loss, _ = solved(residuals, start, regularizers=[{"prox": prox.Box(upper=upper)}])
    theirs = scipy.optimize.least_squares(
        lambda p: residuals(torch.tensor(p)), found, bounds=(-9, upper), ftol=1e-14
    )
    assert loss == pytest.approx(2 * theirs.cost, rel=1e-8) and found.max() <= upper
    assert abs(found[0] - 0.7) < 0.15


@pytest.mark.parametrize("method", [GaussNewton, AdaN])
def test_too_much_fill_leaves_conjugate_gradients(method, monkeypatch):
    truth, order = torch.randn(900).double(), torch.randperm(900)

    def model(x):
        return torch.cat([x + 0.2 * x**3, 10 * x[order].diff()])

    monkeypatch.setattr(elimination, "_MOST_WORK", 0)
    monkeypatch.setattr(elimination.Elimination, "factor", None)
    assert_close(solved(lambda x: model(x) - model(truth), 0 * truth, method, 100)[0], truth)


def test_undamped_steps_are_dropped_if_they_lead_nowhere():
    truth = torch.randn(300).double()  # Newton's method on arctan diverges from 1.4 away
    assert_close(solved(lambda x: (x - truth).atan(), truth + 3, steps=60)[0], truth)


@pytest.mark.parametrize("method", [GaussNewton, AdaN])
def test_a_copy_goes_on_to_the_same_point(method):
    fit = problems.bratu(1600)
    x = parameter(fit.start)
    finish = (lambda r: r) if method is GaussNewton else lambda r: r.square().sum()
    optimizer = method([x])
    optimizer.solve(lambda: finish(fit.residuals(x)), 2)
    other_x, other = copy.deepcopy((x, optimizer))
    assert optimizer.solve(lambda: finish(fit.residuals(x)), 40).solved
    assert other.solve(lambda: finish(fit.residuals(other_x)), 40).solved
    assert_close(x, other_x)


@pytest.mark.parametrize("method", [GaussNewton, AdaN])
@pytest.mark.parametrize("alike", [False, True])
def test_shapes_and_tensors_play_no_part(method, alike):
    t = torch.linspace(0, 10, 200, dtype=torch.float64)
    heights = torch.randn(12) if alike else torch.logspace(0, 3, 12)
    true = torch.stack([heights, torch.linspace(0.5, 9.5, 12), torch.full((12,), 0.25)]).double()

    def peaks(p):
        return (p[0] * (-(((t[:, None] - p[1]) / p[2]) ** 2)).exp()).sum(1)

    def end(pieces):
        params = [parameter(piece) for piece in pieces]

        def closure():
            r = peaks(torch.cat([p.flatten() for p in params]).view(3, 12)) - peaks(true)
            return r if method is GaussNewton else r.square().sum()

        method(params).solve(closure, 3)
        return torch.cat([p.detach().flatten() for p in params])

    start = true * torch.tensor([[0.5], [1], [1.3]])
    for pieces in ([start], start.unbind()):
        assert_close(end(pieces), end([start.flatten()]))


def test_the_covariance_of_a_sparse_fit():
    fit = problems.laps(450)
    x, loss, optimizer = solved(fit.residuals, fit.start)
    inverse = torch.linalg.pinv(
        torch.autograd.functional.jacobian(fit.residuals, x, vectorize=True)
    )
    expected = inverse @ inverse.T * loss / (len(fit.columns) - len(x))
    assert_close(optimizer.covariance(), expected, rtol=0, atol=1e-6 * expected.max())


def test_a_free_frame_leaves_the_places_undetermined_and_not_the_focal_lengths():
    fit = problems.bundle(450)
    with pytest.warns(RuntimeWarning, match="do not determine"):
        variances = solved(fit.residuals, fit.start)[2].covariance().diagonal()
    assert variances[6:42:7].isfinite().all() and variances[42:].isinf().all()
