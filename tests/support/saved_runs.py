"""Short runs of every optimizer, whose checkpoints are kept so that later releases can read them.

    python tests/support/saved_runs.py

writes the files that the current format version lacks. Never replace a released one.
"""

import contextlib
import pickle
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import torch_sps
from torch_sps import baselines, prox
from torch_sps.foundation.checkpoint import FORMAT_VERSION
from torch_sps.newton import SecondOrderOptimizer
from torch_sps.schedules import SPSDecay, SPSFixed

FOLDER = Path(__file__).parents[1] / "releases" / "saved"
TOLERANCES = {torch.float64: 1e-9, torch.float32: 1e-5, torch.bfloat16: 1e-3}


class Case(NamedTuple):
    method: type
    options: dict = {}  # noqa: RUF012
    stop: int = 3  # in mid-iteration, for SPS
    dtype: torch.dtype = torch.float64
    schedule: object = None
    inside_solution: bool = False
    #: The regularizer groups, given the matrix and the vector; by default `overlapping`.
    regularizers: object = None


def overlapping(matrix, vector):
    return [
        {"params": [matrix], "prox": prox.L1(0.5)},
        {"params": [matrix], "prox": prox.GroupLasso(0.2, dim=1)},
        {"params": [vector], "prox": prox.Box(torch.tensor([-1.0, 0.0]), 2.0)},
        {"params": [vector, matrix], "prox": prox.SecondOrderCone(2.0)},
    ]


def budgeted(matrix, vector):
    return [{"prox": prox.Sparsity(0.5), "joint": True, "strength": 0.9, "ramp": (1, 5)}]


def mapped(matrix, vector):
    return [
        {"params": [matrix], "prox": prox.L1(0.2), "map": torch.eye(6).diff(dim=0), "strength": 2},
        {"params": [vector], "prox": prox.Box(-1.0, 2.0)},
    ]


LR = {"lr": 0.1}
CASES = {
    "SPS": Case(torch_sps.SPS, LR, stop=4),
    "SPS-single-averaged": Case(torch_sps.SPS, {**LR, "single_call": True, "average_from": 2}),
    "SPS-decay-mid": Case(torch_sps.SPS, LR, schedule=SPSDecay),
    "SPS-bfloat16": Case(torch_sps.SPS, LR, stop=4, dtype=torch.bfloat16),
    "DSEG-fixed-mid": Case(torch_sps.DSEG, LR, schedule=lambda optimizer: SPSFixed(optimizer, 16)),
    "SPSAdam": Case(torch_sps.SPSAdam, LR, stop=4, dtype=torch.float32),
    "SPSAdam-bfloat16-mid": Case(torch_sps.SPSAdam, LR, dtype=torch.bfloat16),
    "SPSAdam-solution-mid": Case(torch_sps.SPSAdam, LR, inside_solution=True),
    "ProjectiveSplitting": Case(torch_sps.ProjectiveSplitting),
    "ProxAdamW": Case(torch_sps.ProxAdamW, LR),
    "ProxAdamW-budget": Case(torch_sps.ProxAdamW, LR, dtype=torch.bfloat16, regularizers=budgeted),
    "SPS-mapped-mid": Case(torch_sps.SPS, LR, regularizers=mapped),
    "ProjectiveSplitting-mapped": Case(torch_sps.ProjectiveSplitting, regularizers=mapped),
    "AdaN-mapped": Case(torch_sps.AdaN, stop=1, regularizers=mapped),
    "GaussNewton": Case(torch_sps.GaussNewton, stop=1),
    "Tseng": Case(baselines.Tseng),
    "FRB": Case(baselines.FRB),
    "StochasticTseng": Case(baselines.StochasticTseng, LR),
    "FBFp": Case(baselines.FBFp, LR),
    "FRBVR": Case(baselines.FRBVR, {"lr": 0.05, "probability": 0.5}),
    "GDA": Case(baselines.GDA, LR),
    "Newton": Case(torch_sps.Newton, {"lr": 0.2}),
    **{
        name: Case(getattr(torch_sps, name), stop=1)
        for name in ("LevenbergMarquardt", "CubicNewton", "RegularizedNewton", "AICN")
    },
    **{name: Case(getattr(torch_sps, name), stop=2) for name in ("AdaN", "AdaNPlus")},
}
#: Their steps may improve from release to release, so only their answers are held.
ADAPTIVE = (torch_sps.AdaN, torch_sps.GaussNewton, torch_sps.ProjectiveSplitting)


class Run:
    """A smooth convex problem with no random numbers, whose stream a new torch might change."""

    def __init__(self, case):
        self.case = case
        start = torch.arange(8, dtype=torch.float64).cos().mul(3).to(case.dtype)
        self.model = nn.ParameterList([start[:6].view(3, 2).clone(), start[6:].clone()])
        matrix, vector = self.model
        options = dict(case.options)
        if case.regularizers or not issubclass(case.method, (SecondOrderOptimizer, torch_sps.DSEG)):
            options["regularizers"] = (case.regularizers or overlapping)(matrix, vector)
        self.optimizer = case.method([{"params": [matrix]}, {"params": [vector]}], **options)
        self.parts = [self.model, self.optimizer]
        if case.schedule:
            self.parts.append(case.schedule(self.optimizer))

    def point(self):
        return torch.cat([param.flatten() for param in self.model]).double()

    def closure(self):
        self.optimizer.zero_grad()
        x = self.point()
        if self.case.method is torch_sps.GaussNewton:
            return torch.cat([(x - x.roll(1) / 2 - 1).sinh(), x.square() / 6])
        loss = (x - x.roll(1) / 2 - 1).square().add(1).sqrt().sum() + x.pow(4).sum() / 40
        loss.backward()
        return loss

    def take(self, steps):
        for _ in range(steps):
            self.optimizer.step(*[self.closure] * (2 if self.case.method is baselines.FRBVR else 1))
            if self.case.schedule:
                self.parts[-1].step()
        return self

    def save(self, file, **extra):
        with self.optimizer.solution() if self.case.inside_solution else contextlib.nullcontext():
            torch.save({"states": [part.state_dict() for part in self.parts], **extra}, file)

    def load(self, states):
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)
        return self

    def outcome(self):
        """The point after each of three more steps, and the solution if there is one."""
        points = [self.take(1).point().detach() for _ in range(3)]
        if hasattr(self.optimizer, "solution") and not isinstance(
            self.optimizer, SecondOrderOptimizer
        ):
            with self.optimizer.solution():
                points.append(self.point().detach())
        return torch.stack(points)


def assert_resumes(run, path):
    """Check a restored run against the values that are kept in its checkpoint's file."""
    if run.case.method in ADAPTIVE:
        return assert_goes_on(run, torch.load(path)["states"])
    if path.parent.name in ("v1", "v2") and path.stem.startswith(("ProxAdamW", "SPSAdam")):
        return assert_trains_on(run, torch.load(path))
    outcome, expected = run.outcome(), torch.load(path)["expected"]
    assert not torch.allclose(outcome[0], outcome[1]), "the run must not have converged"
    torch.testing.assert_close(outcome, expected, atol=TOLERANCES[run.case.dtype], rtol=0)


def assert_trains_on(run, kept):
    """For a method whose metric has changed: the state is there, and training goes on."""
    run.optimizer.state_dict()  # which would have kept anything of the old format
    for param, old in zip(run.model, kept["states"][1]["state"].values(), strict=True):
        state = run.optimizer.state[param]
        gone = {"exp_avg_sq_mean", "set_aside", *(key for key in old if key.startswith("slope"))}
        assert state.keys() == old.keys() - gone
        expected = {key: old[key] for key in state}
        if run.case.regularizers is budgeted:  # its force has become the offset τ s w
            root = (old["exp_avg_sq"] / (1 - 0.999 ** old["step"])).sqrt()
            expected["dual_0"] = old["tau_dual_0"] * old["dual_0"] / (root + 1e-8)
        torch.testing.assert_close(state, expected)
    fresh = Run(run.case)
    for each in (run, fresh):
        for step in range(500):
            each.take(1)
            for group in each.optimizer.param_groups:
                group["lr"] = 0.1 * (1 - step / 500)
        each.optimizer.finalize()
    assert run.optimizer.violation() < 0.01
    torch.testing.assert_close(run.closure(), fresh.closure(), atol=0, rtol=0.02)


def assert_goes_on(run, states):
    """For an adaptive solver: the state is there, and leads to the solution."""
    kept = list(states[1]["state"].values())
    learned = ("H", "next_strength", "regularized_damping", "sizes")
    for param, old in zip(run.model, kept, strict=True):
        assert run.optimizer.state[param]["step"] == old["step"] > 0
        for key in (key for key in old if key in learned or re.fullmatch(r"(dual|map\w*)_\d", key)):
            torch.testing.assert_close(run.optimizer.state[param][key], old[key], rtol=0, atol=0)
    if "fits" in kept[0]:  # format 2's table, whose third row is the damping
        assert run.optimizer._statistics()["lambda"] == kept[0]["fits"].view(torch.float64)[2] > 0
    assert not run.optimizer.converged and run.optimizer.solve(run.closure).solved
    torch.testing.assert_close(run.point().detach(), solution_of(run.case), atol=1e-4, rtol=0)


def solution_of(case):
    """By SciPy for the fit, and else by CVXPY."""
    import cvxpy as cp
    from scipy.optimize import least_squares

    shift = np.eye(8) - np.roll(np.eye(8), 1, 0) / 2
    if case.method is torch_sps.GaussNewton:
        fit = least_squares(lambda x: np.r_[np.sinh(shift @ x - 1), x**2 / 6], np.ones(8))
        return torch.tensor(fit.x)
    x = cp.Variable(8)
    matrix, vector, held = x[:6].reshape((3, 2), order="C"), x[6:], []
    loss = cp.sum(cp.norm(cp.vstack([shift @ x - 1, np.ones(8)]), axis=0)) + cp.sum(x**4) / 40
    if case.regularizers is mapped:
        loss, held = loss + 0.4 * cp.tv(x[:6]), [vector >= -1, vector <= 2]
    elif case.method is torch_sps.ProjectiveSplitting:
        loss += 0.5 * cp.norm1(x[:6]) + 0.2 * cp.sum(cp.norm(matrix, axis=1))
        cone = cp.norm(cp.hstack([x[7:], x[:6]])) <= 2 * x[6]
        held = [vector >= [-1, 0], vector <= 2, cone]
    cp.Problem(cp.Minimize(loss), held).solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    return torch.tensor(x.value)


if __name__ == "__main__":
    for name, case in CASES.items():
        path = FOLDER / f"v{FORMAT_VERSION}" / f"{name}.pt"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            expected = Run(case).take(case.stop).outcome()  # from a run that was never interrupted
            Run(case).take(case.stop).save(path, expected=expected)
            print(f"Wrote {path}")
    if not (path := path.with_name("optimizers.pickle")).exists():
        path.write_bytes(pickle.dumps({n: Run(c).take(c.stop).parts for n, c in CASES.items()}))
