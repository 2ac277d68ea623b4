import functools
import math
import re

import pytest
import torch

from torch_sps import prox
from torch_sps.prox import registry
from torch_sps.prox.registry import resolve

X = torch.tensor([-2.0, 0.5, 3.0])


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_REGISTRY", dict(registry._REGISTRY))


def shrink(x, tau, weight=1.0):
    return torch.nn.functional.softshrink(x, tau * weight)


class DuckTyped:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x, tau):
        return shrink(x, tau, self.weight)

    def value(self, x):
        return self.weight * x.abs().sum().item()


class Subclass(DuckTyped, prox.Prox):
    pass


def test_names_are_the_classes_in_snake_case():
    for name in set(prox.__all__) - {"Budget", "Prox", "available", "get", "register"}:
        snake = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()
        snake = snake.replace("nof_m", "n_of_m").replace("c_va_r", "cvar")
        assert snake in prox.available()
        assert registry._REGISTRY[snake] is getattr(prox, name)


@pytest.mark.parametrize("entry", [shrink, DuckTyped, Subclass, lambda weight: prox.L1(weight)])
def test_registered_operators_take_options(entry):
    assert prox.register("mine")(entry) is entry
    op = prox.get("mine", weight=2.0)
    assert isinstance(op, prox.Prox)
    assert op(X, 0.5).tolist() == [-1, 0, 2]
    with pytest.raises(ValueError, match=r"'wieght'.*options are: weight"):
        prox.get("mine", wieght=2.0)


def test_a_name_is_taken_once_but_a_definition_may_run_again():
    prox.register("mine")(shrink)
    prox.register("mine")(shrink)
    for name in ("mine", "l1"):
        with pytest.raises(ValueError, match="is taken"):
            prox.register(name)(DuckTyped)
    assert type(prox.get("l1")) is prox.L1


def test_two_lambdas_cannot_share_a_name():
    prox.register("mine")(lambda x, tau: x)
    with pytest.raises(ValueError, match="is taken"):
        prox.register("mine")(lambda x, tau: -x)


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("group_laso", {}, "did you mean 'group_lasso'"),
        ("L2Ball", {}, "did you mean 'l2_ball'"),
        ("l_imf", {}, "did you mean 'l_inf'"),
        ("l1", {"radius": 1}, "'radius'.*options are: weight"),
        ("zero", {"weight": 1}, "options are: none"),
        ("sorted_l1", {}, "missing.*'weights'"),
        (prox.L1, {}, r"pass L1\(...\)"),
        (prox.L1(), {"weight": 1}, "constructor"),
        (lambda x: x, {}, r"\(x, tau\)"),
        (None, {}, "must be a name"),
    ],
)
def test_clear_errors(spec, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        resolve(spec, options)


def test_register_without_a_name():
    with pytest.raises(TypeError, match="needs a name"):
        prox.register(shrink)


def test_a_callable_may_scribble_and_gets_a_float():
    def in_place(x, tau):
        assert type(tau) is float
        return x.mul_(tau)

    x, op = X.clone(), resolve(in_place, {})
    assert torch.equal(op(x, torch.tensor([2.0])), 2 * X)
    assert torch.equal(x, X)
    assert op.coupled_dims(2) == (0, 1)
    with pytest.raises(NotImplementedError, match="in_place has no value"):
        op.value(x)


def test_the_result_of_a_callable_is_checked():
    with pytest.raises(TypeError, match="must return a tensor"):
        resolve(lambda x, tau: None, {})(X, 1.0)
    with pytest.raises(ValueError, match=r"keep the shape \(3,\)"):
        resolve(lambda x, tau: x[:1], {})(X, 1.0)
    assert resolve(lambda x, tau: x.double(), {})(X, 1.0).dtype == X.dtype


def test_users_operators_are_described_without_addresses():
    specs = [shrink, functools.partial(shrink, weight=2), DuckTyped(1), Subclass(1)]
    described = [resolve(spec, {})._describe() for spec in specs]
    assert described == ["shrink", "shrink", "DuckTyped", "Subclass"]
    assert torch.equal(resolve(DuckTyped(2), {}).value(X), torch.tensor(11.0))


def test_a_users_constraint_gets_its_value_for_free():
    class AtMostOne(prox.Prox):
        is_constraint = True

        def __call__(self, x, tau):
            return x.clamp(max=1)

    assert AtMostOne().value(X) == math.inf
    assert AtMostOne().value(X / 3) == 0


def test_a_subclass_of_a_built_in_may_assign():
    class Annealed(prox.L1):
        def __init__(self):
            super().__init__(torch.ones(3))
            self.calls = 0

    op = Annealed()
    assert op(X, 1.0).tolist() == [-1, 0, 2]
    op.weight = 2 * op.weight
    assert op(X, 1.0).tolist() == [0, 0, 1]


def test_both_snake_cases_of_linf_are_known():
    assert type(prox.get("linf")) is type(prox.get("l_inf")) is prox.LInf
    assert prox.get("linf_ball", radius=2.0).radius == 2.0
