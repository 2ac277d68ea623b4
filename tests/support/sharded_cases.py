"""What two ranks do under DDP and FSDP2. Each case compares itself with a run in one process."""

import contextlib
import datetime
import functools
import os
import socket
import traceback
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from support.sharded_training import (
    BUDGETS,
    METHODS,
    OPERATORS,
    PATHS,
    STOPS,
    Net,
    assert_close,
    build,
    load,
    observe,
    save,
    shard,
    train,
    weights,
)
from support.training import assert_identical, through_a_file
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Shard

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
CASES = {}
NETWORK_METHODS = {"ProxAdamW": ProxAdamW, "SPSAdam": SPSAdam}


def case(**variants):
    """Register a function once for each combination of these named arguments."""

    def register(function):
        calls = {function.__name__: function}
        for argument, values in variants.items():
            calls = {
                f"{name}-{label}": functools.partial(call, **{argument: value})
                for name, call in calls.items()
                for label, value in values.items()
            }
        CASES.update(calls)
        return function

    return register


def assert_like_one_process(wrap, **options):
    runs = build(wrap, **options), build(**options)
    for steps in (range(5), range(5, 8)):
        assert_close(*(observe(*train(*run, steps)) for run in runs))
    for _, optimizer in runs:
        optimizer.finalize()
    assert_close(*(weights(train(*run, range(2))[0]) for run in runs))
    return runs[0]


@case(method=METHODS)
def ddp(_, method):
    wrap = functools.partial(nn.parallel.DistributedDataParallel, gradient_as_bucket_view=True)
    model, _ = assert_like_one_process(wrap, method=method)
    first = weights(model)
    dist.broadcast(first, 0)
    assert_identical(weights(model), first)


@case(method=METHODS, fused=PATHS, operators=OPERATORS)
def fsdp(_, **options):
    model, optimizer = assert_like_one_process(shard, **options)
    if options["method"] is not ProxAdamW:  # whose kernels take only some operators on shards
        assert optimizer.uses_kernels is options["fused"]
    dual = optimizer.state[model.second.weight]["dual_0"]
    assert dual.to_local().shape == (2 - dist.get_rank(), 6)


@case(operators=BUDGETS)
def fsdp_keeps_a_budget_across_checkpoints(folder, operators):
    options = {"method": ProxAdamW, "operators": operators}
    alone, original = (train(*build(wrap, **options), range(3)) for wrap in (None, shard))
    name = next(name for name in BUDGETS if BUDGETS[name] is operators)
    save(*original, folder / name)
    runs = original, load(*build(shard, seed=1, **options), folder / name), alone
    ends = [weights(train(*run, range(3, 14))[0]) for run in runs]
    assert_identical(ends[1], ends[0])
    assert_close(ends[2], ends[0])
    assert torch.equal(ends[2] == 0, ends[0] == 0) and ends[0].eq(0).sum() >= 12


@case()
def fsdp_sparsifies_an_average(_):
    def averaged(wrap):
        model, optimizer = build(wrap, ProxAdamW, OPERATORS["local"])
        average = build(wrap)[0]
        train(model, optimizer, range(20))
        for mean, param in zip(average.parameters(), model.parameters(), strict=True):
            mean.detach().lerp_(param.detach(), 0.5)
        optimizer.sparsify(average, model)
        return weights(average)

    assert_close(averaged(shard), expected := averaged(None))
    assert expected.eq(0).any()


@case()
def ranks_agree_that_a_loop_repeats_and_each_keeps_what_was_written(_):
    def run(wrap):
        model, optimizer = build(wrap, SPS, lambda model: [])
        with pytest.warns(RuntimeWarning, match="odd steps only"):
            for index in range(61):
                for param in model.parameters():
                    is_absent = param is model.first.bias and index % 2
                    param.grad = None if is_absent else param.detach() - 1
                optimizer.step()
        train(model, optimizer, range(optimizer.param_groups[0]["step"] % 2, 1))
        model.last.weight.data.fill_(5.0)
        return weights(train(model, optimizer, [0])[0])

    assert_close(run(shard), run(None))


def by_columns(model):
    return shard(
        model, shard_placement_fn=lambda p: Shard(1) if p.shape[1:] in [(4,), (6,)] else None
    )


def replicated(model):
    return shard(model, mesh=init_device_mesh("cpu", (2, 1), mesh_dim_names=("copies", "shards")))


def never_resharded(model):
    return shard(model, reshard_after_forward=False)


@case(
    wrap={wrap.__name__: wrap for wrap in (by_columns, replicated, never_resharded)},
    operators={name: OPERATORS[name] for name in ("local", "norms")},
)
def fsdp_layout(_, wrap, operators):
    assert_like_one_process(wrap, operators=operators)


@case(method=METHODS)
def ranks_whose_shards_take_different_paths_agree(_, method):
    def run(place):
        torch.manual_seed(0)
        params = [nn.Parameter(place(torch.randn(2, 3).double(), gaps)) for gaps in (False, True)]
        optimizer = method(params, 0.1, regularizers=[{"prox": "l1", "weight": 0.01}])
        for _ in range(4):
            for param, size in zip(params, (1, 100), strict=True):
                param.grad = place(size * torch.randn(2, 3).double().pow(5), False)
            optimizer.step()
        return weights(nn.ParameterList(params))

    def split(x, gaps):
        part = x.chunk(2)[dist.get_rank()]
        if gaps and dist.get_rank():  # which the kernels leave to plain PyTorch
            part = part.repeat_interleave(2, 1)[:, ::2]
        return DTensor.from_local(part, mesh, [Shard(0)], shape=x.shape, stride=x.stride())

    mesh = init_device_mesh("cpu", (2,))
    assert_close(run(split), run(lambda x, gaps: x))


@case()
def one_bad_shard_stops_every_rank(_):
    model, optimizer = train(*build(shard, check_finite=True), range(3))
    before = weights(model)
    model.last.weight.grad.to_local().fill_(torch.nan)
    with pytest.raises(FloatingPointError, match="parameter 4"):
        optimizer.step()
    assert_identical(weights(model), before)


@case(method=NETWORK_METHODS, stop={"start": 0, **STOPS}, flatten={"nested": False, "flat": True})
def dcp_resumes_bfloat16_bit_for_bit(folder, method, stop, flatten):
    def wrap(model):
        return shard(model.bfloat16())

    folder /= f"{method.__name__}{stop}{flatten}"
    options = {"folder": folder, "flatten_optimizer_state_dict": flatten}
    original = train(*build(wrap, method), range(stop))
    save(*original, **options)
    resumed = load(*build(wrap, method, seed=1), **options)
    assert_identical(*(weights(train(*run, range(stop, 8))[0]) for run in (resumed, original)))


@case(method=METHODS, stop=STOPS)
def dcp_from_one_process_to_two(folder, method, stop):
    name = f"{method.__name__}{stop}"
    resumed = load(*build(shard, method, seed=1), folder / f"one-{name}")
    train(*resumed, range(stop, stop + 2))
    save(*resumed, folder / f"two-{name}")
    assert_close(observe(*resumed), observe(*train(*build(method=method), range(stop + 2))))


@case(inside={"outside": False, "inside": True})
def a_full_state_dict_from_rank_zero_resumes(_, inside):
    original = train(*build(shard), range(5))
    with original[1].solution() if inside else contextlib.nullcontext():
        gathered = StateDictOptions(full_state_dict=True, cpu_offload=True)
        state = through_a_file(get_state_dict(*original, options=gathered))
    if inside:
        original[1].finalize()
    resumed = build(shard, seed=1)
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    with pytest.warns(RuntimeWarning, match="not read") if inside else contextlib.nullcontext():
        dcp.state_dict.set_model_state_dict(resumed[0], state[0], options=options)
        dcp.state_dict.set_optimizer_state_dict(*resumed, state[1], options=options)
    assert_identical(*(weights(train(*run, range(5, 8))[0]) for run in (resumed, original)))


@case()
def each_ranks_own_file_from_inside_solution_resumes(_):
    original, resumed = train(*build(shard), range(5)), build(shard, seed=1)
    with original[1].solution():
        states = through_a_file([part.state_dict() for part in original])
    for part, state in zip(resumed, states, strict=True):
        part.load_state_dict(state)
    assert_identical(*(weights(train(*run, range(5, 8))[0]) for run in (resumed, original)))


@case()
def dcp_inside_solution_resumes_as_if_finalized(folder):
    original = train(*build(shard), range(5))
    with original[1].solution():
        save(*original, folder / "inside")
    original[1].finalize()
    with pytest.warns(RuntimeWarning, match=r"save outside solution\(\)"):
        resumed = load(*build(shard, seed=1), folder / "inside")
    assert_identical(*(weights(train(*run, range(5, 8))[0]) for run in (resumed, original)))


@case()
def sharded_and_whole_state_are_not_mixed_up(folder):
    with pytest.raises(ValueError, match="is not sharded as its 'z' is"):
        build(shard)[1].load_state_dict(build()[1].state_dict())
    save(*build(shard), folder / "other")
    with pytest.raises(ValueError, match="has regularizers"):
        load(*build(shard, operators=lambda model: []), folder / "other")


@case()
def zero_redundancy_is_right_and_takes_regularizers_by_partial(_):
    def zero(params, lr, **options):
        return ZeroRedundancyOptimizer(params, SPSAdam, lr=lr, **options)

    wrap, none = nn.parallel.DistributedDataParallel, lambda model: []
    runs = build(wrap, zero, none), build(operators=none)
    model, optimizer = train(*runs[0], range(5))
    for rank in range(2):
        optimizer.consolidate_state_dict(rank)
        if rank == dist.get_rank():
            saved = through_a_file(optimizer.state_dict())
    resumed = zero(model.parameters(), 1.0)
    resumed.load_state_dict(saved)
    train(model, resumed, range(5, 8))
    assert_close(weights(model), weights(train(*runs[1], range(8))[0]))
    with pytest.raises(ValueError, match="make optimizer_class"):
        build(wrap, zero)

    method = functools.partial(ProxAdamW, regularizers=[{"prox": prox.L1(0.05)}])
    runs = (
        build(wrap, lambda p, lr, **_: ZeroRedundancyOptimizer(p, method, lr=lr), none),
        build(method=lambda p, lr, **_: method(p, lr), operators=none),
    )
    assert_close(*(weights(train(*run, range(8))[0]) for run in runs))


@case(original={"flat": False, "original": True})
def fsdp1_is_refused(_, original):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = FullyShardedDataParallel(
            Net(), device_id=torch.device("cpu"), use_orig_params=original
        )
    with pytest.raises(TypeError, match="fully_shard"):
        SPS(model.parameters(), 0.1)


@case(method=NETWORK_METHODS, fsdp={"ddp": False, "fsdp": True})
def lightning_validates_resumes_and_exports(folder, method, fsdp):
    from support.sharded_lightning import fit  # slow to import, and only the ranks need it

    folder /= f"lightning{method.__name__}{fsdp}"
    expected = observe(*train(*build(method=method), [*range(5)] * 2))
    for resume in (None, folder / "epoch=0.ckpt"):
        module = fit(folder, method, fsdp, resume)
        assert_close(module.validated, expected["inside"])
        assert_close(weights(module.net), expected["solution"])


@case(method=NETWORK_METHODS, form={"full": "FULL_STATE_DICT", "sharded": "SHARDED_STATE_DICT"})
def accelerates_fsdp2_mode_trains_and_resumes(folder, method, form):
    from support import sharded_hugging_face as stack

    folder /= f"accelerate{method.__name__}{form}"
    with stack.fresh_state():
        accelerator = stack.in_fsdp2_mode(form)
        original, resumed = (accelerator.prepare(*build(None, method, seed=s)) for s in (0, 1))
        assert isinstance(original[0].first.weight, DTensor)
        train(*original, range(5))
        stack.hand_over(accelerator, original, resumed, folder)
        ends = [weights(train(*run, range(5, 8))[0]) for run in (original, resumed)]
    assert_identical(*ends)
    assert_close(ends[0], weights(train(*build(method=method), range(8))[0]))


@case(method=NETWORK_METHODS)
def the_trainers_fsdp2_mode_trains_saves_sparse_and_resumes(folder, method):
    from support import sharded_hugging_face as stack

    folder /= f"trainer{method.__name__}"
    whole = stack.fit(folder, method)
    expected = train(*build(method=method), range(6))
    assert_close(whole, observe(*expected)["solution"])
    if method is ProxAdamW:
        assert_identical(stack.fit(folder, method, folder / "checkpoint-3"), whole)
    else:
        with pytest.warns(RuntimeWarning, match="saved inside solution"):
            resumed = stack.fit(folder, method, folder / "checkpoint-3")
        model, optimizer = train(*build(method=method), range(3))
        optimizer.finalize()
        assert_close(resumed, observe(*train(model, optimizer, range(3, 6)))["solution"])


def run_cases(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    # These tell Lightning and Accelerate that the processes exist.
    os.environ.update(LOCAL_RANK=str(rank), RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1")
    torch.set_num_threads(1)
    store, timeout = dist.FileStore(str(folder / "store"), 2), datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timeout)
    warnings.simplefilter("error", RuntimeWarning)
    warnings.filterwarnings("ignore", "fused=True, but")  # which the cases mix on purpose
    outcomes = {}
    for name, function in CASES.items():
        try:
            function(folder)
            outcomes[name] = "passed"
        except (Exception, pytest.fail.Exception):
            outcomes[name] = traceback.format_exc()
        torch.save(outcomes, folder / f"outcomes-{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
