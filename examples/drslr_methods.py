"""The solvers behind `drslr.py --method`, each with step sizes that come from the data."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.lr_scheduler import CosineAnnealingLR, LRScheduler
from torch.utils.data import DataLoader, Dataset

from torch_sps import SPS, ProjectiveSplitting, baselines, schedules
from torch_sps.problems import DRSLR

BATCH_SIZE = 512
# The loss has a kink. A long look-ahead across it would bias the second gradient.
LOOK_AHEAD = 0.01
# The most that β's two duals add to the Lipschitz constant that the baselines see.
DUAL_COUPLING = math.sqrt(2)


class Batches(Dataset[Any]):
    """Indexed by a whole batch of row numbers, which is far faster than one row at a time."""

    def __init__(self, problem: DRSLR) -> None:
        self.problem = problem

    def __getitem__(self, rows: Tensor) -> Any:
        return self.problem.batch(rows)


def endless_batches(problem: DRSLR, size: int) -> Iterator[Any]:
    """Shuffled passes over the data, in equal batches of at least `size` rows."""
    count = max(1, problem.samples // size)
    passes = (torch.randperm(problem.samples).tensor_split(count) for _ in itertools.count())
    sampler = itertools.chain.from_iterable(passes)
    loader = DataLoader(Batches(problem), batch_size=None, sampler=sampler, collate_fn=lambda b: b)
    return iter(loader)


class Run(NamedTuple):
    problem: DRSLR
    iterations: int
    chosen_batch_size: int | None = None

    @property
    def batch_size(self) -> int:
        """By default a pass has 64 batches, so that on large data Python's share stays small."""
        default = min(max(BATCH_SIZE, self.problem.samples // 64), 8 * BATCH_SIZE)
        return self.chosen_batch_size or default

    def optimizer(self, kind: Callable[..., Any], **options: Any) -> Any:
        groups, regularizers = self.problem.param_groups(), self.problem.regularizers()
        return kind(groups, regularizers=regularizers, **options)

    def step_size(self) -> float:
        """1/L, and less for batches below the default size, whose gradients are noisier."""
        share = min(1.0, self.batch_size / min(BATCH_SIZE, self.problem.samples))
        return math.sqrt(share) / (self.problem.lipschitz(batch_size=self.batch_size) or 1.0)


class Solver(NamedTuple):
    optimizer: Any
    iterate: Callable[[], object]


def scheduled(run: Run, optimizer: SPS, scheduler: LRScheduler) -> Solver:
    batches = endless_batches(run.problem, run.batch_size)

    def iterate() -> None:
        for batch in itertools.islice(batches, 2):  # the look-ahead, then the update
            run.problem.set_grad(batch)  # zero_grad() and loss(batch).backward(), but faster
            optimizer.step()
            scheduler.step()

    return Solver(optimizer, iterate)


def sps(run: Run) -> Solver:
    lr = 2 * run.step_size()
    optimizer = run.optimizer(SPS, lr=lr, rho=LOOK_AHEAD * lr, tau=2 * lr)
    return scheduled(run, optimizer, CosineAnnealingLR(optimizer, T_max=2 * run.iterations))


def sps_decay(run: Run) -> Solver:
    lr = 8 * run.step_size()
    optimizer = run.optimizer(SPS, lr=lr, rho=LOOK_AHEAD * lr, tau=lr / 2)
    return scheduled(run, optimizer, schedules.SPSDecay(optimizer))


def sps_fixed(run: Run) -> Solver:
    lr = 20 * run.step_size()
    optimizer = run.optimizer(SPS, lr=lr, tau=lr / 2)
    scheduler = schedules.SPSFixed(optimizer, run.iterations, 1 / run.step_size())
    return scheduled(run, optimizer, scheduler)


def full_batch(kind: Callable[..., Any], run: Run, **options: Any) -> Solver:
    optimizer = run.optimizer(kind, **options)
    return Solver(optimizer, lambda: optimizer.step(run.problem.set_grad))


def ps(run: Run) -> Solver:
    # The problem's own units already make its curvature 1, so no step size need be measured.
    return full_batch(ProjectiveSplitting, run, tau=10.0)


def averaged(kind: Callable[..., Any], run: Run) -> Solver:
    # Stable steps are short, so they decay more slowly than the published k^-0.51.
    optimizer = run.optimizer(kind, lr=1 / (1 / run.step_size() + DUAL_COUPLING), decay=0.1)
    batches = endless_batches(run.problem, run.batch_size)
    return Solver(optimizer, lambda: optimizer.step(lambda: run.problem.set_grad(next(batches))))


def frb_vr(run: Run) -> Solver:
    problem, batches = run.problem, endless_batches(run.problem, run.batch_size)
    optimizer = run.optimizer(
        baselines.FRBVR,
        lipschitz=problem.lipschitz() + DUAL_COUPLING,
        probability=min(1.0, run.batch_size / problem.samples),  # a snapshot a pass
        seed=torch.initial_seed(),
    )

    def iterate() -> None:
        optimizer.step(functools.partial(problem.set_grad, next(batches)), problem.set_grad)

    return Solver(optimizer, iterate)


def gda(run: Run) -> Solver:
    return full_batch(baselines.GDA, run, lr=0.1 / run.problem.lipschitz())


class Method(NamedTuple):
    start: Callable[[Run], Solver]
    #: Whether it plays against γ. Small batches do better with γ's best response.
    adversary: bool = False
    #: Whether it has exact gradients and no schedule to finish, and so stops at the tolerance.
    exact: bool = False


METHODS = {
    "sps": Method(sps),
    "sps-decay": Method(sps_decay),
    "sps-fixed": Method(sps_fixed),
    "ps": Method(ps, adversary=True, exact=True),
    "tseng": Method(functools.partial(full_batch, baselines.Tseng), adversary=True, exact=True),
    "frb": Method(functools.partial(full_batch, baselines.FRB), adversary=True, exact=True),
    "s-tseng": Method(functools.partial(averaged, baselines.StochasticTseng)),
    "fbfp": Method(functools.partial(averaged, baselines.FBFp)),
    "frb-vr": Method(frb_vr, adversary=True),
    "gda": Method(gda, adversary=True, exact=True),
}


def proved_gap(problem: DRSLR) -> float:
    """The most by which the objective can exceed the optimum, relative to the optimum."""
    bound = problem.lower_bound()
    return max(problem.objective() / bound - 1, 0.0) if bound > 0 else math.inf


def checkpoints(iterations: int) -> Iterator[int]:
    """The iterations after which to look at the result: rarer as a run gets longer."""
    done = 0
    while done < iterations:
        done = min(done + max(50, min(done // 8, 1000)), iterations)
        yield done
