"""The monitor's promises: it serves every optimizer, and leaves the run alone."""

import copy
import random
from collections import defaultdict
from functools import partial

import numpy as np
import pytest
import torch

import torch_sps
from torch_sps import SPS, SPSAdam, baselines, monitor, prox

SPLITTING = {
    "SPS": partial(SPS, lr=0.05),
    "SPSAdam": partial(SPSAdam, lr=0.05),
    "SPSAdam, plain": partial(SPSAdam, lr=0.05, fused=False),
    "ProjectiveSplitting": torch_sps.ProjectiveSplitting,
    "Tseng": baselines.Tseng,
    "FRB": baselines.FRB,
    "StochasticTseng": partial(baselines.StochasticTseng, lr=0.05),
    "FBFp": partial(baselines.FBFp, lr=0.05),
    "FRBVR": partial(baselines.FRBVR, lr=0.05, probability=0.3),
    "GDA": partial(baselines.GDA, lr=0.05),
}
SMOOTH = {
    "DSEG": partial(torch_sps.DSEG, lr=0.05),
    "AdaN": torch_sps.AdaN,
    "AdaNPlus": torch_sps.AdaNPlus,
    "Newton": partial(torch_sps.Newton, lr=0.5),
    "LevenbergMarquardt": torch_sps.LevenbergMarquardt,
}


class Recorder:
    def __init__(self):
        self.curves = defaultdict(list)

    def add_scalar(self, tag, value, step):
        self.curves[tag].append((step, value))


class Run:
    def __init__(self, name="SPS", ops=None, dtype=torch.float32):
        self.z = torch.linspace(-3, 3, 6).view(2, 3).to(dtype).requires_grad_()
        self.unused = torch.ones(2, dtype=dtype, requires_grad=True)
        ops = [prox.L1(0.3), prox.L2Ball(1.0)] if ops is None else ops
        regularizers = [{"params": [self.z], "prox": op} for op in ops]
        if name in SMOOTH:
            self.optimizer = SMOOTH[name]([self.z])
        else:
            self.optimizer = SPLITTING[name]([self.z, self.unused], regularizers=regularizers)
        self.closures = [self.closure] * (2 if name == "FRBVR" else 1)
        self.evaluations = 0

    def closure(self):
        self.evaluations += 1
        self.optimizer.zero_grad()
        loss = (self.z - 0.7).cosh().mean()
        loss.backward()
        return loss

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(*self.closures)
        return self

    def watch(self, every):
        recorder = Recorder()
        self.handle = monitor.attach(self.optimizer, recorder, every)
        return recorder.curves


def assert_same(first, second):
    assert first.evaluations == second.evaluations
    saved = [run.optimizer.state_dict() for run in (first, second)]
    np.testing.assert_equal(saved[0]["param_groups"], saved[1]["param_groups"])
    torch.testing.assert_close(
        [first.z, first.z.grad], [second.z, second.z.grad], rtol=0, atol=0, equal_nan=True
    )
    for ours, theirs in zip(*(s["state"].values() for s in saved), strict=True):
        assert ours.keys() == theirs.keys()
        for key, value in ours.items():
            assert (
                torch.equal(value, theirs[key]) if torch.is_tensor(value) else value == theirs[key]
            )


@pytest.mark.parametrize("name", [*SPLITTING, *SMOOTH])
def test_every_optimizer_is_logged_and_runs_as_it_would_alone(name):
    watched = Run(name)
    curves = watched.watch(every=1)
    assert_same(watched.steps(4), Run(name).steps(4))
    tag = (
        "dual_norm/0_L1"
        if name in SPLITTING
        else "step_size/lr"
        if name == "DSEG"
        else "newton/loss"
    )
    assert [step for step, _ in curves[tag]] == [1, 2, 3, 4]
    assert all(np.isfinite(curve).all() for curve in curves.values())
    if name in SPLITTING:
        with watched.optimizer.solution():
            penalty = 0.3 * watched.z.detach().abs().sum().item()
        assert curves["penalty/solution"][-1] == (4, pytest.approx(penalty))


def test_16_bit_parameters_run_as_they_would_alone():
    watched = Run("SPSAdam", dtype=torch.bfloat16)
    watched.watch(every=1)
    assert_same(watched.steps(5), Run("SPSAdam", dtype=torch.bfloat16).steps(5))


def test_a_prox_that_draws_random_numbers_does_not_shift_the_streams():
    def dithered(x, tau):
        return x + 1e-3 * (torch.randn_like(x) + random.random() + np.random.rand())

    runs, draws = [], []
    for watched in (False, True):
        for seed in (torch.manual_seed, random.seed, np.random.seed):
            seed(0)
        runs.append(Run(ops=[dithered]))
        curves = runs[-1].watch(every=1) if watched else {}
        runs[-1].steps(6)
        draws.append((torch.rand(()).item(), random.random(), np.random.rand()))
    assert_same(*runs)
    assert draws[0] == draws[1]
    # A plain function has no value, so there is no penalty to log.
    assert "dual_norm/0_dithered" in curves and "penalty/solution" not in curves


@pytest.mark.parametrize("writer", [Recorder(), None])
def test_no_operator_is_called_between_logs_or_for_no_writer(writer):
    calls = []
    run = Run(ops=[lambda x, tau: calls.append(tau) or x])
    monitor.attach(run.optimizer, writer, every=20 if writer else 1)
    run.steps(19)
    assert len(calls) == 9  # one for each whole iteration


@pytest.mark.parametrize("stop", [4, 5])
@pytest.mark.parametrize("name", ["SPSAdam", "FRB", "Newton"])
def test_the_curves_continue_after_a_checkpoint(name, stop):
    whole, first, second = Run(name), Run(name), Run(name)
    expected, before, after = (run.watch(every=2) for run in (whole, first, second))
    whole.steps(9)
    first.steps(stop)
    second.z.data.copy_(first.z)
    second.optimizer.load_state_dict(copy.deepcopy(first.optimizer.state_dict()))
    second.steps(9 - stop)
    for tag, curve in expected.items():
        joined = before[tag] + after[tag]
        if tag.startswith("update_"):  # these need the weights of the steps before
            assert set(joined) <= set(curve)
        else:
            assert joined == curve


def test_removing_the_handle_ends_the_logs():
    run = Run()
    curves = run.watch(every=1)
    run.steps(2).handle.remove()
    run.steps(2)
    assert [step for step, _ in curves["step_size/lr"]] == [1, 2]


def test_a_copy_of_the_optimizer_is_not_monitored():
    run = Run()
    curves = run.watch(every=1)
    copy.deepcopy(run.optimizer).step()
    assert not curves


def test_a_subclass_that_extends_step_is_logged_once():
    class Extended(SPS):
        def step(self, closure=None):
            return super().step(closure)

    run = Run()
    run.optimizer = Extended([run.z], 0.1)
    curves = run.watch(every=1)
    run.steps(2)
    assert [step for step, _ in curves["step_size/lr"]] == [1, 2]


def test_a_trainers_wrapper_is_seen_through():
    fabric = pytest.importorskip("lightning.fabric").Fabric(accelerator="cpu")
    plain, wrapped = Run(), Run()
    wrapped.optimizer = fabric.setup_optimizers(wrapped.optimizer)
    curves = [run.watch(every=1) for run in (plain, wrapped)]
    plain.steps(3), wrapped.steps(3)
    assert curves[0] == curves[1] != {}


def test_a_step_without_gradients_logs_no_residual():
    run = Run()
    curves = run.watch(every=1)
    run.optimizer.step()
    assert "step_size/lr" in curves and "residual/R" not in curves


@pytest.mark.parametrize("op", [prox.Nuclear(0.1), prox.Simplex(), prox.TotalVariation(0.1)])
def test_a_run_that_has_diverged_is_logged_as_such(op):
    run = Run(ops=[op, prox.Box(-1.0, 1.0)])
    curves = run.watch(every=1)
    for _ in range(4):
        run.z.grad = torch.full_like(run.z, torch.inf)
        run.optimizer.step()
    assert not np.isfinite(curves["residual/R"][-1][1])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"optimizer": torch.nn.Identity()}, TypeError, "an optimizer; got Identity"),
        ({"writer": "runs/"}, TypeError, "SummaryWriter"),
        *(({"every": every}, ValueError, "whole number") for every in (0, -1, 2.5, True, None)),
    ],
)
def test_wrong_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        monitor.attach(**{"optimizer": Run().optimizer, "writer": Recorder(), **arguments})
