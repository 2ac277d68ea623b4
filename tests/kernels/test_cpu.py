"""What the CPU kernels promise beyond the right numbers."""

import copy
import warnings

import pytest
import torch
from torch.profiler import profile

from torch_sps import SPS, ProxAdamW, SPSAdam, prox
from torch_sps.foundation import native
from torch_sps.kernels import plan as plans
from torch_sps.kernels import trust

OPS = {SPS: {"look_ahead", "update"}, SPSAdam: {"look_ahead", "update"}, ProxAdamW: {"adamw"}}
every_method = pytest.mark.parametrize("method", OPS)


def large_problem(method, dtype=torch.float32):
    torch.manual_seed(0)
    params = matrix, kernel, vector = [
        torch.randn(701, 333, dtype=dtype),
        torch.randn(64, 50, 5, 5, dtype=dtype).contiguous(memory_format=torch.channels_last),
        torch.randn(100_003, dtype=dtype),
    ]
    for param in params:
        param.grad = torch.randn_like(param)
    regularizers = [
        {"prox": prox.L1(0.1)},
        {"params": [matrix], "prox": prox.GroupLasso(0.1, dim=0)},
        {"params": [kernel], "prox": prox.L2Ball(1.0, dim=(1, 2, 3))},
        {"params": [vector], "prox": prox.SecondOrderCone()},
        {"params": [vector], "prox": prox.Box(-torch.rand(100_003), 1.0)},
    ]
    return params, method(params, lr=0.01, regularizers=regularizers, fused=True)


@every_method
def test_the_thread_count_changes_no_bit(method):
    def result(threads):
        params, optimizer = large_problem(method)
        torch.set_num_threads(1)
        optimizer.step()  # ProxAdamW's first step also has sums of torch's own
        torch.set_num_threads(threads)
        for _ in range(3):
            optimizer.step()
        return params, optimizer.state_dict()["state"]

    before = torch.get_num_threads()
    try:
        for threads in (2, 3, 7):
            torch.testing.assert_close(result(threads), result(1), rtol=0, atol=0)
    finally:
        torch.set_num_threads(before)


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_allocates_nothing_large(method, dtype):
    params, optimizer = large_problem(method, dtype)
    for _ in range(4):  # the metric's next review, which copies a sample, is after step 8
        optimizer.step()
    with profile(profile_memory=True) as recording:
        optimizer.step()
        optimizer.step()
    events = recording.key_averages()
    assert {f"torch_sps::{name}" for name in OPS[method]} <= {event.key for event in events}
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in events)
    assert allocated < min(param.nbytes for param in params) / 4


@pytest.mark.parametrize(("method", "extra"), [(SPS, 1), (SPSAdam, 3)])
@pytest.mark.parametrize("count", [0, 1, 8])
def test_the_state_is_one_copy_for_each_regularizer_and_a_few(method, extra, count):
    x = torch.randn(100)
    optimizer = method([x], lr=0.01, regularizers=[{"prox": "l1"}] * count, fused=True)
    x.grad = torch.randn(100)
    for _ in range(3):
        optimizer.step()
    tensors = [value for value in optimizer.state[x].values() if torch.is_tensor(value)]
    assert sum(tensor.numel() for tensor in tensors) // 100 == count + extra


def test_decaying_moments_reach_zero_and_the_threads_mode_is_restored():
    x = torch.ones(37)
    optimizer = SPSAdam([x], betas=(0.5, 0.5), fused=True)
    x.grad = torch.full_like(x, 1e-3)
    optimizer.step()
    x.grad.zero_()
    for _ in range(120):  # by now 1e-3·2⁻¹²¹ would be denormal
        optimizer.step()
    assert not optimizer.state[x]["exp_avg"].view(torch.int32).any()
    assert (torch.tensor(1e-38) / 100).view(torch.int32) != 0


def recorded_calls(method, monkeypatch):
    """The arguments of the ops in two steps."""
    calls = {}

    class Recorder:
        def __getattr__(self, name):
            self.name = name
            return self

        def default(self, *arguments):
            calls[self.name] = copy.deepcopy(arguments)

    x, y = torch.randn(4, 5), torch.randn(3)
    x.grad, y.grad = torch.randn(4, 5), torch.randn(3)
    regularizers = [{"prox": "l1"}, {"prox": "l2", "dim": 0}, {"params": [y], "prox": "simplex"}]
    optimizer = method([x, y], lr=0.1, regularizers=regularizers, fused=True)
    monkeypatch.setattr(plans, "ops", Recorder)
    optimizer.step()
    optimizer.step()
    return calls


@every_method
def test_opcheck(method, monkeypatch):
    calls = recorded_calls(method, monkeypatch)
    assert set(calls) == OPS[method]
    for name, arguments in calls.items():
        outcomes = torch.library.opcheck(getattr(torch.ops.torch_sps, name).default, arguments)
        assert set(outcomes.values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("position", "spoil", "message"),
    [
        (1, lambda state: [*state[:-1], state[-1][:2]], "shape or strides"),
        (1, lambda state: [*state[:-1], state[-1].double()], "wrong dtype"),
        (1, lambda state: [*state, state[0]], "does not match"),
        (2, lambda grads: [grads[0].T.contiguous().T, grads[1]], "shape or strides"),
        (2, lambda grads: grads[:1], "one gradient"),
        (4, lambda plan: plan[:-1], "too short"),
    ],
)
def test_the_op_checks_every_tensor_before_it_writes_any(position, spoil, message, monkeypatch):
    arguments = list(recorded_calls(SPS, monkeypatch)["update"])
    arguments[position] = spoil(arguments[position])
    before = copy.deepcopy(arguments[:2])
    with pytest.raises(RuntimeError, match=message):
        torch.ops.torch_sps.update(*arguments)
    torch.testing.assert_close(arguments[:2], before, rtol=0, atol=0)


@every_method
def test_a_ramp_rebuilds_no_plan(method, monkeypatch):
    built, build = [], plans.Plan.__init__
    monkeypatch.setattr(plans.Plan, "__init__", lambda *args: built.append(build(*args)))
    x = torch.ones(5)
    x.grad = torch.ones(5)
    optimizer = method([x], lr=0.1, regularizers=[{"prox": "l1", "ramp": (2, 8)}], fused=True)
    for _ in range(10):
        optimizer.step()
    assert len(built) == 1


def test_autograd_notices_a_graph_from_before_the_step():
    x = torch.ones(3, requires_grad=True)
    optimizer = SPS([x], lr=0.1, fused=True)
    stale = x.square().sum()
    x.grad = torch.ones(3)
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_training_a_compiled_model_matches_eager():
    def train(compiled):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(6, 9), torch.nn.Tanh(), torch.nn.Linear(9, 1))
        optimizer = SPSAdam(model.parameters(), 0.01, regularizers=[{"prox": "l1"}], fused=True)
        forward = torch.compile(model) if compiled else model
        step = torch.compile(optimizer.step) if compiled else optimizer.step
        for batch in torch.randn(7, 16, 6):
            optimizer.zero_grad()
            forward(batch).square().mean().backward()
            step()
        with optimizer.solution():
            return forward(batch).detach(), [p.detach().clone() for p in model.parameters()]

    torch.testing.assert_close(train(True), train(False))


def test_a_view_with_gaps_takes_the_plain_path_beside_fused_tensors():
    def train(use_kernels):
        torch.manual_seed(0)
        storage = torch.randn(20)
        params = [storage[::2], torch.randn(7), torch.randn(7, dtype=torch.float64)]
        regularizers = [{"prox": "l2_ball", "joint": True}, {"prox": "l1"}]
        optimizer = SPSAdam(params, 0.1, regularizers=regularizers, fused=use_kernels)
        for _ in range(4):
            for param in params:
                param.grad = torch.randn_like(param)
            optimizer.step()
        assert not optimizer.uses_kernels
        return storage, params

    torch.testing.assert_close(train(None), train(False), rtol=1e-5, atol=1e-5)
    with pytest.raises(RuntimeError, match="parameter 0 of group 0 is a view with gaps"):
        train(True)


def test_without_the_kernels_it_says_so_once_and_trains(monkeypatch):
    monkeypatch.setattr(trust, "_verdicts", {(torch.device("cpu"), SPS): "there was no compiler"})
    monkeypatch.setattr(native, "_warned", set())
    x = torch.ones(3)
    x.grad = torch.ones(3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            SPS([x], lr=0.25).step()
    assert ["plain PyTorch path" in str(w.message) for w in caught] == [True]
    assert "there was no compiler" in str(caught[0].message)
    assert x.tolist() == [0.5] * 3
    with pytest.raises(RuntimeError, match="fused=True, but there was no compiler"):
        SPS([x], lr=0.25, fused=True)
