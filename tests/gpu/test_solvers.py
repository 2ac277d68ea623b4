"""Each solver on a device, on a problem whose answer can be checked without it."""

from functools import partial

import pytest
import torch
from support import baselines, fits
from support.newton_problems import METHODS, SOLVERS, samples, solver_name
from support.training import through_a_file

from torch_sps import DSEG, SPS, AdaN, GaussNewton, ProjectiveSplitting, prox
from torch_sps.problems import DRSLR, LogisticRegression

LAYOUTS = pytest.mark.parametrize("layout", ["dense", "sparse"])
RIDGE = 0.01
FIRST_ORDER = {"SPS": partial(SPS, lr=0.3, tau=1.0, dual_scale=1.0), "DSEG": partial(DSEG, lr=0.3)}


def variable(values, device):
    return fits.parameter(torch.as_tensor(values).to(device))


def data(device, layout="dense"):
    features, labels = (part.to(device) for part in samples())
    return features.to_sparse() if layout == "sparse" else features, labels


def logistic_loss(weight):
    features, labels = data(weight.device)
    errors = torch.nn.functional.softplus(-labels * (features @ weight))
    return errors.mean() + RIDGE / 2 * weight.square().sum()


def assert_minimizes_the_logistic_loss(weight):
    weight = variable(weight.detach(), "cpu")
    assert torch.autograd.grad(logistic_loss(weight), weight)[0].norm() < 1e-6


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *(pytest.param(method, {}, id=method.__name__) for method in METHODS),
        *(pytest.param(AdaN, options, id=solver_name(options)) for options in SOLVERS),
    ],
)
def test_a_newton_method_resumed_after_its_first_step(device, method, options):
    weight = variable([0.0] * 5, device)
    first, second = (method([weight], tolerance_grad=1e-7, **options) for _ in range(2))
    first.step(lambda: logistic_loss(weight))
    second.load_state_dict(through_a_file(first.state_dict()))
    fits.finish(second, lambda: logistic_loss(weight))
    assert_minimizes_the_logistic_loss(weight)


@LAYOUTS
@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_supplied_derivatives(device, layout, solver):
    problem = LogisticRegression(*data(device, layout), ridge=RIDGE)
    derivatives = {"hessian": problem.hessian, "hvp": problem.hvp}
    fits.finish(AdaN(problem.parameters(), solver=solver, **derivatives), problem.loss)
    assert_minimizes_the_logistic_loss(problem.weight)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "cholesky"},
        {"solver": "cg"},
        {"independent": True},
        {"regularizers": [{"prox": prox.Box(0.0, 3.0)}]},
    ],
    ids=["cholesky", "cg", "independent", "bounded"],
)
def test_gauss_newton_recovers_exact_curves(device, options):
    times, truth = fits.T.to(device), variable([fits.TRUTH, (1.0, 0.7, 0.2)], device).detach()
    p = variable(torch.ones(2, 3), device)
    optimizer = GaussNewton([p], **options)
    fits.finish(optimizer, lambda: fits.decay(p, times) - fits.decay(truth, times))
    torch.testing.assert_close(p.detach(), truth, rtol=0, atol=1e-5)


@pytest.mark.parametrize("method", [AdaN, ProjectiveSplitting])
@pytest.mark.parametrize("form", ["dense", "sparse", "function", "operator"])
def test_total_variation_within_a_box(device, method, form):
    target, x = variable([0.0, 0.2, 3.0, 2.8], device).detach(), variable([0.0] * 4, device)
    differences = torch.eye(4).diff(dim=0).to(target)
    maps = {"dense": differences, "sparse": differences.to_sparse(), "function": torch.diff}
    variation = {"prox": prox.TotalVariation(0.5)}
    if form in maps:
        variation = {"prox": prox.L1(0.5), "map": maps[form]}
    optimizer = method([x], regularizers=[variation, {"prox": prox.Box(-1.0, 2.0)}])

    def closure():
        optimizer.zero_grad()
        loss = (x - target).square().sum() / 2
        loss.backward()
        return loss

    fits.finish(optimizer, closure)
    optimizer.finalize()
    assert x.tolist() == pytest.approx([0.35, 0.35, 2.0, 2.0], abs=1e-4)


@pytest.mark.parametrize("name", [*FIRST_ORDER, *baselines.OPTIONS])
def test_a_first_order_method_finds_the_saddle_point(device, name):
    x, y = variable([0.0], device), variable([0.0], device)
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    options = {"regularizers": [{"params": [y], "prox": prox.Box(-0.5, 0.5)}]}
    expected = [1.5, 0.5]
    if name == "DSEG":  # takes no regularizers
        options, expected = {}, [1.0, 1.0]
    if name in ("StochasticTseng", "FBFp"):
        options["decay"] = 0.0  # the gradients are exact
    optimizer = FIRST_ORDER.get(name, partial(baselines.build, name))(groups, **options)

    def closure():
        optimizer.zero_grad()
        value = ((x - 2).square() / 2 + x * y - y.square() / 2).sum()
        value.backward()
        return value

    for _ in range(200):
        baselines.step(optimizer, closure)
    assert [x.item(), y.item()] == pytest.approx(expected, abs=0.02)


@LAYOUTS
@pytest.mark.parametrize("precondition", [False, True], ids=["as given", "preconditioned"])
def test_drslr_is_solved_and_its_dual_proves_it(device, layout, precondition):
    problem = DRSLR(*data(device, layout), delta=0.1, precondition=precondition)
    optimizer = ProjectiveSplitting(problem.param_groups(), regularizers=problem.regularizers())
    for _ in range(100):
        optimizer.step(problem.set_grad)
    optimizer.finalize()
    assert -1e-9 < problem.objective() - problem.lower_bound() < 1e-3


@LAYOUTS
def test_drslr_on_minibatches_follows_the_cpus_plain_path(device, layout):
    def train(problem, **options):
        groups, regularizers = problem.param_groups(), problem.regularizers()
        optimizer = SPS(groups, lr=0.3, regularizers=regularizers, **options)
        for rows in torch.randint(60, (20, 16), generator=torch.Generator().manual_seed(0)):
            problem.set_grad(problem.batch(rows))
            optimizer.step()
        optimizer.finalize()
        return [param.detach().cpu() for param in problem.parameters()]

    moved = DRSLR(*data("cpu", layout)).to(device)
    torch.testing.assert_close(train(moved), train(DRSLR(*data("cpu")), fused=False))
