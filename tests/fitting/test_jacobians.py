"""Every way to a Jacobian against one backward pass a residual, and every solver against lstsq."""

import pytest
import torch
from support.fits import T, decay, finish, fit, measurements
from torch import nn
from torch.testing import assert_close

from torch_sps import GaussNewton
from torch_sps.least_squares import _jacobians
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.residuals import ClosureResiduals, Space


def derivative(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 6), nn.Tanh())
        self.net.append(nn.Linear(6, 2))
        self.nu = nn.Parameter(torch.tensor(0.3))
        self.x = torch.randn(40, 2, dtype=torch.float64, requires_grad=True)

    def equations(self):
        u, v = self.net(self.x).T
        u_x, u_t = derivative(u, self.x).T
        return u_t + u * u_x - self.nu * derivative(u_x, self.x)[:, 0], v - u_x

    def by_hand(self):
        first, second = self.net[0], self.net[2]
        hidden = (self.x @ first.weight.T + first.bias).tanh()
        return (second.weight @ hidden.T).sin().sum(0) + second.bias.sum()


# Each case, and the most passes that it may take beside the few that trace the layers.
CASES = {
    "one equation": (lambda m: (m.equations()[0], m.net(m.x[:3])[:, 0]), 1),
    "two equations": (lambda m: m.equations(), 1),
    "joined": (lambda m: torch.cat(m.equations()), 1),
    "ends first": (lambda m: torch.cat([(u := m.net(m.x)[:, 0])[[0, -1]], u.sin()]), 1),
    "two outputs": (lambda m: m.net(m.x), 1),
    "sequences": (lambda m: m.net(torch.stack([m.x, m.x.cos()], 1)).sum((1, 2)), 1),
    "a mean": (lambda m: (m.net(m.x)[:, 0], m.net(m.x).mean(0)), 1),
    "by hand": (Model.by_hand, 21),
    "weight decay": (lambda m: (m.net(m.x), m.net[0].weight), 13),
    "differences": (lambda m: m.net(m.x).diff(dim=0), 75),
    "batch statistics": (lambda m: m.net(m.x)[:, 0].softmax(0), 40),
}


@pytest.mark.parametrize("case", CASES)
def test_the_jacobian_of_a_network(case):
    model, (function, most) = Model().double(), CASES[case]
    params = FlatParameters(model.parameters())
    result = function(model)
    flat = torch.cat([r.flatten() for r in (result if isinstance(result, tuple) else [result])])
    options = {"retain_graph": True, "allow_unused": True}
    rows = [params.join(torch.autograd.grad(r, params.tensors, **options)) for r in flat]
    exact, space = torch.stack(rows), Space(params, independent=False)
    residuals = ClosureResiduals(lambda: function(model), space)
    with torch.no_grad():
        residuals.expand(space.start, space.every_fit)
        assert residuals.cost() <= most
        assert_close(residuals.columns()[0].T, exact, rtol=1e-10, atol=1e-12)
        if case in ("one equation", "weight decay"):
            assert_close(residuals.gram()[0], exact.T @ exact, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("form", ["Matrix", "Gram", "Products"])
def test_each_form_of_the_jacobian_solves_a_regression(form, monkeypatch):
    x, y = torch.randn(120, 39, dtype=torch.float64), torch.randn(120, 1, dtype=torch.float64)
    monkeypatch.setattr(_jacobians, "MOST_ENTRIES", {"Gram": 2000, "Products": 99}.get(form, 9999))
    built, build = [], getattr(_jacobians, form).__init__
    monkeypatch.setattr(getattr(_jacobians, form), "__init__", lambda *a: built.append(build(*a)))
    model = nn.Linear(39, 1).double()
    optimizer = GaussNewton(model.parameters())
    finish(optimizer, lambda: model(x) - y)
    design = nn.functional.pad(x, (0, 1), value=1.0)
    best = torch.linalg.lstsq(design, y).solution[:, 0]
    assert built and optimizer.status == "tolerance"
    assert_close(FlatParameters(model.parameters()).start, best, rtol=0, atol=1e-6)
    assert_close(optimizer.covariance(absolute_sigma=True), (design.T @ design).inverse())


class OnceDifferentiable(torch.autograd.Function):
    """Its backward pass leaves autograd, so a second derivative would miss it in silence."""

    @staticmethod
    def forward(context, p):
        return 2 * p

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(2 * gradient.detach().numpy())


@pytest.mark.parametrize("copies", [1, 10])
def test_a_function_without_second_derivatives(copies):
    y = measurements(copies)
    best, plain = fit(lambda p: decay(p) - y, [1, 1, 0])
    p, optimizer = fit(lambda p: decay(OnceDifferentiable.apply(p) - p, T) - y, [1, 1, 0])
    assert_close(p, best, rtol=1e-6, atol=0)
    assert_close(optimizer.covariance(), plain.covariance(), rtol=1e-5, atol=0)
