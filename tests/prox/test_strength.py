"""An operator at a strength s is that of s·f, which is what ramps rest on."""

import pytest
import torch
from support.operators import CONSTRAINTS, OPERATORS, PENALTIES, randn

from torch_sps import prox
from torch_sps.prox.registry import resolve


class Doubled(prox.L1):
    def __call__(self, x, tau):
        return super().__call__(x, 2 * tau)

    def value(self, x):
        return 2 * super().value(x)


@pytest.mark.parametrize("op", [*(OPERATORS[name] for name in PENALTIES), Doubled(0.3)], ids=repr)
def test_a_penalty_is_multiplied(op):
    x = randn()
    before = op(x, 0.5)
    assert op._at_strength(1) is op
    for strength in (0.25, 3.0):
        scaled = op._at_strength(strength)
        torch.testing.assert_close(scaled(x, 0.5), op(x, 0.5 * strength))
        torch.testing.assert_close(scaled.value(x), strength * op.value(x))
    off = op._at_strength(0)
    torch.testing.assert_close(off(x, 0.5), x)
    assert off.value(x) == 0
    assert (type(off) is type(op)) != isinstance(op, Doubled)
    assert off.coupled_dims(2) == op.coupled_dims(2)
    assert len(off._layers()) == len(op._layers())
    assert torch.equal(op(x, 0.5), before)


def test_a_scaled_operator_describes_itself_as_one_built_so():
    assert prox.ElasticNet(1, 4)._at_strength(0.5)._describe() == "elastic_net(l1=0.5, l2=2.0)"


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_set_is_on_or_off(name):
    op = OPERATORS[name]
    assert op._at_strength(0.01) is op
    assert type(op._at_strength(0)) is prox.Zero


def test_a_function_is_scaled_and_may_call_itself_non_convex():
    def hard(x, tau):
        return x * (x.square() > 2 * tau)

    hard.is_convex = False
    scaled = resolve(hard, {})._at_strength(0.25)
    assert scaled(torch.tensor([0.9, 1.1]), 2.0).count_nonzero() == 1
    assert not scaled.is_convex
