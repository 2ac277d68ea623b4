"""Every back end against the plain path, over dtypes, strides, operator mixes and sizes."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_sps import SPS, SPSAdam, prox

TOLERANCES = {torch.float64: 1e-11, torch.float32: 2e-5, torch.float16: 3e-3, torch.bfloat16: 3e-2}
# Around the vector widths, a CUDA block and a CPU piece.
SIZES = [0, 1, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 33, 1023, 1024, 1025, 32767, 32768, 32769]
SHAPES = [(), *((n,) for n in SIZES), (0, 3), (1, 1), (17, 5), (3, 64), (190, 181), (4, 18, 3, 3)]


def some_dims(shape, choice):
    return tuple(dim for dim in range(len(shape)) if choice >> dim & 1) or None


def overlapping(shape):
    size = math.prod(shape)
    groups = [list(range(0, size, 3)), list(range(size // 2)), [size - 1]]
    return prox.GroupLasso(1.0, groups=groups) if size > 1 else prox.Zero()


# Each takes the shape and four random bits.
OPERATORS = {
    "zero": lambda shape, bits: prox.Zero(),
    "l1": lambda shape, bits: prox.L1(0.4),
    "weighted l1": lambda shape, bits: prox.L1(torch.rand(shape[-1:])),
    "squared l2": lambda shape, bits: prox.SquaredL2(0.7),
    "elastic net": lambda shape, bits: prox.ElasticNet(0.3, 0.6),
    "huber": lambda shape, bits: prox.Huber(0.8, 0.3),
    "hinge": lambda shape, bits: prox.Hinge(0.9),
    "box": lambda shape, bits: prox.Box(-0.3, 0.6),
    "tensor box": lambda shape, bits: prox.Box(-torch.rand(shape), torch.rand(shape[-1:])),
    "non-negative": lambda shape, bits: prox.NonNegative(),
    "l-inf ball": lambda shape, bits: prox.LInfBall(0.5),
    "l2": lambda shape, bits: prox.L2(1.5, dim=some_dims(shape, bits)),
    "group lasso": lambda shape, bits: prox.GroupLasso(1.5, dim=some_dims(shape, bits)),
    "index groups": lambda shape, bits: overlapping(shape),
    "l2 ball": lambda shape, bits: prox.L2Ball(1.2, dim=some_dims(shape, bits)),
    "no kernel": lambda shape, bits: prox.LInf(0.5, dim=some_dims(shape, bits)),
    "callable": lambda shape, bits: lambda x, tau: x / (1 + tau),
}
JOINT = [None, prox.SecondOrderCone(0.5), prox.SecondOrderCone(300.0), prox.L2Ball(2.0)]
JOINT += [prox.L1(0.1), prox.L2(3.0), prox.L1Ball(3.0)]


def drawn(shape, order, dtype, device, generator):
    """Uniform entries, with the dims in memory in the given order."""
    values = (torch.rand(shape, generator=generator) * 2 - 1).to(device, dtype)
    order = [dim for dim in order if dim < len(shape)]
    return torch.empty_permuted(shape, order, dtype=dtype, device=device).copy_(values)


def train(method, tensors, joint, dtype, device, fused, missing=0.0):
    """Six steps on `tensors`, each (shape, memory order, gradient's order, operators)."""
    torch.manual_seed(0)
    generator = torch.Generator().manual_seed(1)
    params = [drawn(t[0], t[1], dtype, device, generator).requires_grad_() for t in tensors]
    regularizers = [
        {"params": [param], "prox": OPERATORS[name](tuple(param.shape), bits)}
        for param, (*_, operators) in zip(params, tensors, strict=True)
        for name, bits in operators
    ]
    if joint is not None and sum(param.numel() for param in params):
        regularizers.append({"prox": joint, "joint": True})
    groups = [{"params": params[:1]}, {"params": params[1:], "maximize": True, "scale": 0.5}]
    optimizer = method(groups, lr=0.05, regularizers=regularizers, fused=fused)
    for _ in range(6):
        for param, (shape, _, order, _) in zip(params, tensors, strict=True):
            absent = torch.rand((), generator=generator) < missing
            param.grad = None if absent else drawn(shape, order, dtype, device, generator)
        optimizer.step()
    return [param.detach() for param in params], optimizer.state_dict()["state"]


def assert_paths_agree(method, tensors, joint, dtype, device, missing=0.0):
    ours, reference = (
        train(method, tensors, joint, dtype, device, fused, missing) for fused in (True, False)
    )
    torch.testing.assert_close(ours, reference, rtol=TOLERANCES[dtype], atol=TOLERANCES[dtype])


orders = st.permutations(range(4))
operators = st.lists(st.tuples(st.sampled_from(list(OPERATORS)), st.integers(0, 15)), max_size=3)


@settings(max_examples=80)
@given(
    method=st.sampled_from([SPS, SPSAdam]),
    tensors=st.lists(
        st.tuples(st.sampled_from(SHAPES), orders, orders, operators), min_size=1, max_size=3
    ),
    joint=st.none() | st.sampled_from(JOINT),
    dtype=st.sampled_from(list(TOLERANCES)),
    missing=st.sampled_from([0.0, 0.2]),
)
def test_random_problems(device, method, tensors, joint, dtype, missing):
    assert_paths_agree(method, tensors, joint, dtype, device, missing)


@pytest.mark.parametrize("method", [SPS, SPSAdam])
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_every_operator_and_size(device, method, dtype):
    plain = range(4)
    tensors = [((7, 37), plain, plain, [(name, 1)]) for name in OPERATORS]
    tensors += [((size,), plain, plain, [("l1", 0), ("l2 ball", 0)]) for size in SIZES]
    assert_paths_agree(method, tensors, None, dtype, device)


@pytest.mark.parametrize("method", [SPS, SPSAdam])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 3, 1)], ids=["contiguous", "channels last"])
def test_every_way_to_slice_a_convolution(device, method, order):
    tensors = [((5, 35, 3, 2), order, order, [("group lasso", bits)]) for bits in range(16)]
    assert_paths_agree(method, tensors, None, torch.float64, device)


@pytest.mark.parametrize("method", [SPS, SPSAdam])
@pytest.mark.parametrize("joint", JOINT, ids=repr)
def test_joint_operators_over_more_tensors_than_one_launch_holds(device, method, joint):
    tensors = [((size,), [0], [0], [("l1", 0), ("box", 0)]) for size in [0, 40, *range(50), 5000]]
    assert_paths_agree(method, tensors, joint, torch.float64, device)


def test_a_tensor_large_enough_to_be_written_past_the_cache(device):
    tensors = [((2**20 + 17,), [0], [0], [("l1", 0), ("box", 0), ("hinge", 0)])]
    assert_paths_agree(SPSAdam, tensors, None, torch.float32, device)


@pytest.mark.parametrize("bound", [5.0, 0.5, -0.5, -50.0], ids=["inside", "near", "below", "polar"])
def test_each_region_of_the_cone(device, bound):
    def after_an_iteration(fused):
        x = torch.tensor([bound] + [0.25] * 40, device=device, dtype=torch.float64)
        optimizer = SPS([x], lr=0.1, regularizers=[{"prox": "second_order_cone"}], fused=fused)
        x.grad = torch.zeros_like(x)
        optimizer.step()
        optimizer.step()
        return x

    torch.testing.assert_close(after_an_iteration(True), after_an_iteration(False))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_updates_below_a_16_bit_parameters_resolution_add_up(device, dtype):
    x = torch.ones(37, dtype=dtype, device=device)
    optimizer = SPS([x], lr=1e-4, fused=True)
    x.grad = torch.ones_like(x)
    for _ in range(1000):
        optimizer.step()
    assert optimizer.state[x]["z"].dtype == torch.float32
    assert torch.equal(x, torch.full_like(x, 0.95))


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_a_nan_is_not_hidden_by_a_constraint(device, dtype):
    x = torch.zeros(35, dtype=dtype, device=device)
    optimizer = SPS([x], lr=0.1, regularizers=[{"prox": "l1"}, {"prox": "l_inf_ball"}], fused=True)
    x.grad = torch.zeros_like(x)
    x.grad[[2, 34]] = math.nan
    for _ in range(4):
        optimizer.step()
    assert torch.equal(x.isnan(), x.grad.isnan())
