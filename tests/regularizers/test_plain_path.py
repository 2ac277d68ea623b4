"""The plain path works in pieces, which bounds its memory and changes no result."""

import copy
import weakref

import pytest
import torch
from support.mock_device import DEVICE, mock_device
from support.training import assert_identical
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

BATCH = "torch_sps.prox.numerics._CPU_BATCH"
BOX, L1 = {"prox": prox.Box(-1, 1)}, {"prox": prox.L1(0.5)}
CONVEX = {
    "rows": [L1, {"prox": prox.GroupLasso(1.0, dim=1)}, BOX],
    "columns": [L1, {"prox": prox.GroupLasso(1.0, dim=0)}, BOX],
    "own": [{"prox": lambda x, tau: x / (1 + tau)}, BOX],
    "matrix": [{"prox": prox.SpectralBall(2.0)}],
}
BUDGETS = {
    "of all": [{"prox": prox.Sparsity(0.7), "joint": True}, BOX],
    "2:4": [{"prox": prox.NofM(2, 4)}],
    "rank": [L1, {"prox": prox.Rank(2)}],
    "sphere": [{"prox": prox.Sphere(1.0, dim=0)}, L1],
}
CASES = [(method, name) for method in (SPS, SPSAdam, ProxAdamW) for name in CONVEX]
CASES += [(ProxAdamW, name) for name in BUDGETS]


def start(method, groups, shapes, dtype=torch.float32, **options):
    torch.manual_seed(0)
    params = [torch.randn(shape, dtype=dtype) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    return params, method(params, lr=0.1, regularizers=groups, **{"fused": False, **options})


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize(("method", "name"), CASES)
def test_pieces_give_what_the_whole_does(monkeypatch, method, name, dtype):
    def train():
        params, optimizer = start(
            method, (CONVEX | BUDGETS)[name], [(11, 8), (3, 4), (9, 8)], dtype
        )
        for _ in range(16):
            for param in params:
                param.grad.normal_()
            optimizer.step()
        return params

    whole = train()
    monkeypatch.setattr(BATCH, 20)
    torch.testing.assert_close(train(), whole)


class Peak(TorchDispatchMode):
    """The most bytes that the tensors made within the block have held at once."""

    def __init__(self):
        super().__init__()
        self.live, self.most = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        given, made = (
            [leaf.untyped_storage() for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
            for tree in ((args, kwargs), result)
        )
        self.live.update({storage: storage.nbytes() for storage in made if storage not in given})
        self.most = max(self.most, sum(self.live.values()))
        return result


@pytest.mark.parametrize(("method", "name"), CASES)
def test_the_peak_is_the_state_and_at_most_two_copies(monkeypatch, method, name):
    monkeypatch.setattr(BATCH, 8192)
    params, optimizer = start(method, (CONVEX | BUDGETS)[name], [(160, 160)] * 20)
    with Peak() as peak:
        optimizer.step()
        optimizer.step()
    held = [value for state in optimizer.state.values() for value in state.values()]
    state = sum(value.nbytes for value in held if isinstance(value, torch.Tensor))
    assert state < peak.most <= state + 2 * sum(param.nbytes for param in params)


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_operator_is_asked_once_and_its_failure_in_any_batch_changes_nothing(
    monkeypatch, failing
):
    monkeypatch.setattr(BATCH, 20)
    calls = []

    def own(x, tau):
        calls.append(x)
        if len(calls) == fatal:
            raise KeyError("own")
        return x.clamp(-1, 1)

    fatal, (params, optimizer) = None, start(ProxAdamW, [{"prox": own}], [(4, 5)] * 3)
    optimizer.step()
    calls.clear()
    optimizer.step()
    assert len(calls) == 3
    fatal, before = 4 + failing, copy.deepcopy([params, optimizer.state_dict()["state"]])
    with pytest.raises(KeyError, match="own"):
        optimizer.step()
    assert_identical([params, optimizer.state_dict()["state"]], before)


@pytest.mark.parametrize(
    ("method", "group"),
    [(ProxAdamW, {"prox": prox.Rank(1)}), (SPS, {"prox": prox.L1(0.1), "map": torch.diff})],
)
def test_fused_names_the_tensors_that_it_cannot_serve(method, group):
    params, optimizer = start(method, [], [(3, 4)] * 2, fused=True)
    optimizer.add_regularizer({**group, "params": params[1:]})
    with pytest.warns(RuntimeWarning, match="fused=True, but parameter 1 of group 0 will take"):
        optimizer.step()


def test_options_stay_on_the_cpu_under_any_default_device():
    lower = -torch.ones(3)
    with mock_device(), torch.device(DEVICE):
        assert prox.Box(lower, [1.0, 2.0, 3.0]).upper.is_cpu
    with torch.device("meta"):
        ops = [prox.L1(0.1), prox.Box(lower, 1), prox.GroupLasso(1.0, groups=[[0, 1], [1, 2]])]
        ops.append(prox.AffineSet([[1.0, 1.0, 1.0]], [1.0]))
    assert all(op(lower, 1.0).is_cpu for op in ops)
