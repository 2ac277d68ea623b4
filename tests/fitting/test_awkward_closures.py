"""Closures that raise for one fit, lack a derivative, or have their gradients masked."""

import pytest
import torch
from support.fits import decay, fit, measurements, parameter
from torch.testing import assert_close

from torch_sps import AdaN, ConvergenceWarning, GaussNewton
from torch_sps.objective.parameters import FlatParameters


def factor(q):
    return torch.linalg.cholesky(torch.stack([q, q.flip(1)], 1))


@pytest.mark.parametrize("selects", [False, True])
def test_fits_that_leave_the_domain_do_not_hold_back_the_others(selects):
    truth = torch.rand(30, 2).double() + torch.tensor([2.0, 0.0])
    data, q = factor(truth), parameter([[30.0, 0.0]] * 30)
    data[::10] = torch.tensor([[1.0, 0], [3, -2]])
    optimizer, healthy = GaussNewton([q], independent=True), torch.arange(30) % 10 > 0
    closure = (lambda i: factor(q[i]) - data[i]) if selects else lambda: factor(q) - data
    with pytest.warns(ConvergenceWarning):
        optimizer.solve(closure)
    assert optimizer.solved[healthy].all()
    assert_close(q.detach()[healthy], truth[healthy])


def test_a_fit_that_starts_outside_the_domain_is_left_out():
    truth, q = torch.tensor([[3.0, 1.0]] * 5).double(), parameter([[2.0, 0.0]] * 5)
    q.data[0, 0] = -1
    optimizer = GaussNewton([q], independent=True)
    with pytest.warns(ConvergenceWarning, match="not finite"):
        result = optimizer.solve(lambda i: factor(q[i]) - factor(truth[i]))
    assert optimizer.solved.tolist() == [False] + [True] * 4 and result.loss < 1e-20
    assert_close(q.detach(), torch.cat([truth.new_tensor([[-1, 0]]), truth[1:]]))
    assert optimizer.covariance().isnan().all((1, 2)).tolist() == [True] + [False] * 4


def test_few_parameters_without_a_second_derivative_take_differences():
    passes, y = [], measurements()

    class Adjoint(torch.autograd.Function):
        @staticmethod
        def forward(context, p):
            context.point = p.detach().clone()
            return decay(p)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, weights):
            passes.append(0)
            return torch.autograd.functional.vjp(decay, context.point, weights)[1]

    found = fit(lambda p: Adjoint.apply(p) - y, [2, 1, 0.3])[0]
    assert_close(found, fit(lambda p: decay(p) - y, [2, 1, 0.3])[0], rtol=1e-6, atol=0)
    assert len(passes) < len(y)


@pytest.mark.parametrize("method", [GaussNewton, AdaN])
@pytest.mark.parametrize("inputs", [20, 40])
def test_weights_that_a_hook_freezes_stay(method, inputs):
    x, trained = torch.randn(200, inputs).double(), torch.arange(inputs) % 2 == 1
    layer, y = torch.nn.Linear(inputs, 1, bias=False).double(), -x.sum(1, keepdim=True)
    layer.weight.data.fill_(5).masked_fill_(trained, 0)
    layer.weight.register_hook(lambda gradient: gradient * trained)
    finish = (lambda r: r) if method is GaussNewton else lambda r: r.square().sum()
    method(layer.parameters()).solve(lambda: finish(layer(x) - y), 30)
    assert (layer.weight[0, ~trained] == 5).all()
    expected = torch.linalg.lstsq(x[:, trained], y[:, 0] - 5 * x[:, ~trained].sum(1)).solution
    assert_close(layer.weight[0, trained].detach(), expected)


def test_a_hook_that_centres_the_gradient_freezes_nothing():
    p = parameter([0.0, 0.0, 0.0])
    p.register_hook(lambda gradient: gradient - gradient.mean())
    assert not FlatParameters([p]).masked().any()
