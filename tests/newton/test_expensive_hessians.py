"""Quasi-Newton moves, Hessians by differences, and closures that work in chunks."""

import weakref

import pytest
import torch
from support.newton_problems import derivatives, logistic, samples, solve, variable
from support.scripts import load_script
from torch.testing import assert_close

from torch_sps import AdaN, Newton
from torch_sps.linalg.secant import SecantInverse
from torch_sps.objective import closure
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.smooth import ClosureObjective

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("capacity", "kept"), [(9, 6), (4, 4), (5, 3)])
def test_the_secant_inverse_is_the_bfgs_update_of_the_pairs_it_keeps(capacity, kept):
    root, moves = torch.randn(8, 8).double(), torch.randn(6, 8).double()
    changes, expected = moves @ root @ root.T, torch.diag(torch.rand(8).double())
    inverse = SecantInverse(expected.mv, moves[0], capacity)
    for s, y in zip(moves, changes, strict=True):
        inverse.learn(s, y)
        inverse.learn(s, -y)  # not a convex pair, and ignored
    for s, y in zip(moves[-kept:], changes[-kept:], strict=True):
        left = torch.eye(8) - torch.outer(s, y) / (s @ y)
        expected = left @ expected @ left.T + torch.outer(s, s) / (s @ y)
    assert_close(inverse(root[0]), expected @ root[0])


def test_a_gaussian_process_takes_about_as_many_calls_as_under_lbfgs():
    benchmark = load_script("benchmarks/newton/newton_process.py")
    loss = benchmark.likelihood(*benchmark.DATA["all ten inputs matter"](120))
    (_, their_calls, theirs), (_, calls, ours) = (benchmark.fit(m, loss) for m in ("LBFGS", "AdaN"))
    assert ours == pytest.approx(theirs, abs=1e-6) and calls <= 2 * their_calls


def by_hand(x, loss):
    def evaluate():
        x.grad, value = torch.func.grad_and_value(loss)(x.detach())
        return value

    return evaluate


def test_differences_suit_a_parameter_in_tiny_units():
    t = torch.linspace(0, 1e9, 30, dtype=torch.float64)
    x = variable([1.0, 1e-9])

    def loss(x):
        return (x[0] * (-x[1] * t).exp() - 2 * (-3e-9 * t).exp()).square().sum()

    params = FlatParameters([x])
    objective = ClosureObjective(by_hand(x, loss), params, None, None)
    objective.expand(params.start)
    assert_close(objective.matrix(), derivatives(loss, params.start)[1], rtol=1e-5, atol=0)
    objective.close()
    solve(AdaN([x]), by_hand(x, loss))
    assert x.tolist() == pytest.approx([2.0, 3e-9], rel=1e-9)


def test_differences_stay_within_bounds():
    x, seen = variable([0.0, 1.0, 0.5, 0.2, 0.3]), []
    params, loss = FlatParameters([x]), logistic()
    params.bounds = torch.zeros(5).double(), torch.ones(5).double()
    objective = ClosureObjective(by_hand(x, lambda v: loss(v)), params, None, None)
    objective.expand(params.start)
    for vector in torch.randn(6, 5, dtype=torch.float64):
        expected = derivatives(loss, params.start)[1] @ vector
        assert_close(objective.product(vector), expected, rtol=0, atol=1e-6)
        seen.append(x.detach().clone())
    assert torch.stack(seen).min() >= 0 and torch.stack(seen).max() <= 1


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
@pytest.mark.parametrize("shared", [False, True])
def test_chunks_give_the_exact_step_with_few_graphs_alive(monkeypatch, solver, shared):
    monkeypatch.setattr(closure, "KEPT_BYTES", 0)
    (features, labels), x, boxes, most = samples(), variable([0.3] * 5), [], []

    class Box:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            boxes.append(weakref.ref(self))

    def part(w, rows):
        return torch.nn.functional.softplus(-labels[rows] * (features[rows] @ w)).sum()

    def chunked():
        total, trunk = 0, x.sinh()
        for rows in torch.arange(60).chunk(10):
            with torch.autograd.graph.saved_tensors_hooks(Box, lambda box: box.tensor):
                loss = part(trunk if shared else x.sinh(), rows)
            loss.backward(retain_graph=shared)
            total = total + (loss.item() if shared else loss)  # the sum holds on to every graph
            most.append(sum(box() is not None for box in boxes))
        return total

    gradient, hessian = derivatives(lambda v: part(v.sinh(), slice(None)), x)
    expected = x - torch.linalg.solve(hessian, gradient)
    Newton([x], solver=solver, tolerance_solver=1e-13).step(chunked)
    assert_close(x, expected, rtol=0, atol=1e-12)
    assert 0 < max(most) <= 2 * most[0]
