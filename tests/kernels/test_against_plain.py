"""Every back end against the plain path, over dtypes, strides, operator mixes and sizes."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.kernel_problems import JOINT, OPERATORS, SHAPES, SIZES, TOLERANCES, assert_paths_agree

from torch_sps import SPS, SPSAdam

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


@pytest.mark.parametrize("method", [SPS, SPSAdam])
def test_every_operator_on_a_ramp(device, method):
    tensors = [((7, 37), range(2), range(2), [(name, 1)]) for name in OPERATORS]
    assert_paths_agree(method, tensors, None, torch.float64, device, ramp=(1, 5))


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


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("single_call", [True, False])
def test_a_single_call_and_the_mean_of_the_iterates(device, dtype, single_call):
    tensors = [((7, 37), [0, 1], [1, 0], [(name, 1)]) for name in OPERATORS]
    tensors += [((size,), [0], [0], [("l1", 0), ("box", 0)]) for size in SIZES]
    options = {"single_call": single_call, "average_from": 3, "missing": 0.2}
    assert_paths_agree(SPS, tensors, None, dtype, device, **options)
