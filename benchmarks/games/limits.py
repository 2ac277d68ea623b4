"""`Lagrangian` with its defaults, beside Cooper's νPI and group DRO at their best of six settings.

    python benchmarks/games/limits.py A9A FASHION_ROOT [--only PART ...]

Every run has cosine decay. The objective and the limit are measured on all the training data.
"""

import argparse
import itertools
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cooper
import limit_tasks
import torch
from limit_tasks import Task, Values
from torch import Tensor

from torch_sps import Estimate, Lagrangian, NotFiniteError, prox

SEEDS, TOLERANCE = range(3), 0.05
#: Given a task and its optimizer, the function that makes one step from a batch's values.
Method = Callable[[Task, torch.optim.Optimizer], Callable[[Values], None]]


class Outcome(NamedTuple):
    objective: float
    excess: float  # as a share of the limit

    def __str__(self) -> str:
        return f"{self.objective:.4g} ({100 * self.excess:+.0f} %)"


def descend(optimizer: torch.optim.Optimizer, scalar: Tensor) -> None:
    optimizer.zero_grad()
    scalar.backward()
    optimizer.step()


def ours(
    task: Task, optimizer: Any, of_loss: float = 1.0, of_value: float = 1.0
) -> Callable[[Values], None]:
    limit = task.limit * of_value
    game = Lagrangian(optimizer, term=prox.Box(-limit if task.is_two_sided else -math.inf, limit))
    if isinstance(optimizer, torch.optim.SGD):  # whose own rate has the loss's units
        optimizer.param_groups[0]["lr"] /= of_loss

    def step(values: Values) -> None:
        loss, value, exact, samples, rows = values
        if (of_loss, of_value) != (1, 1):
            loss, value = loss * of_loss, value * of_value
            exact = None if exact is None else exact * of_value
        descend(optimizer, game(loss, term=Estimate(value, exact, samples, rows)))

    return step


def fixed_weight(task: Task, optimizer: Any) -> Callable[[Values], None]:
    return lambda values: descend(optimizer, values.loss + task.price * values.value.sum())


class Problem(cooper.ConstrainedMinimizationProblem):
    def compute_cmp_state(self, state: cooper.CMPState) -> cooper.CMPState:
        return state


def nu_pi(task: Task, optimizer: Any, gain: float, lead: float) -> Callable[[Values], None]:
    problem = Problem()
    made: list[Any] = []

    def excess(value: Tensor) -> Tensor:
        return (torch.stack([value, -value]) if task.is_two_sided else value).view(-1) - task.limit

    def step(values: Values) -> None:
        over, rows = excess(values.value), values.rows
        if not made:
            kind = (
                cooper.multipliers.DenseMultiplier
                if rows is None
                else cooper.multipliers.IndexedMultiplier
            )
            multiplier = kind(len(over) if rows is None else task.rows)
            problem.limit = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY, multiplier=multiplier
            )
            rate = gain * task.price / task.limit
            visits = 1 if rows is None else task.rows // task.batch  # steps between two
            options = {"Ki": rate * visits, "Kp": rate * lead, "ema_nu": 0.95**visits}
            dual = cooper.optim.nuPI(multiplier.parameters(), 1.0, maximize=True, **options)
            made.append(cooper.optim.SimultaneousOptimizer(problem, optimizer, dual))
        strict = None if values.exact is None else excess(values.exact)
        state = cooper.CMPState(
            values.loss, {problem.limit: cooper.ConstraintState(over, rows, strict)}
        )
        made[0].roll({"state": state})

    return step


def worst_of(_: Task, optimizer: Any) -> Callable[[Values], None]:
    game = Lagrangian(optimizer, groups=prox.Max())
    return lambda v: descend(optimizer, game(groups=Estimate(v.value, count=v.samples)))


def group_dro(_: Task, optimizer: Any, rate: float) -> Callable[[Values], None]:
    logs = torch.zeros(10)
    return lambda v: descend(
        optimizer, logs.add_(v.value.detach(), alpha=rate).softmax(0) @ v.value
    )


def batches(task: Task) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(task.rows)[: task.rows // task.batch * task.batch].split(
            task.batch
        )


def training(task: Task, method: Method, seed: int) -> Iterator[Any]:
    """Yields the model after each step."""
    torch.manual_seed(seed)
    model = task.build()
    optimizer = task.optimizer(model.parameters(), task.lr)
    step = method(task, optimizer)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)
    for rows in itertools.islice(batches(task), task.steps):
        step(task.evaluate(model, rows))
        schedule.step()
        yield model


def outcome(task: Task, method: Method, seeds: Sequence[int] = SEEDS) -> Outcome:
    """The mean objective, and the worst excess."""
    ends = []
    for seed in seeds:
        try:
            *_, model = training(task, method, seed)
        except NotFiniteError:
            return Outcome(math.inf, math.inf)
        with torch.no_grad():
            loss, value, exact, *_ = task.evaluate(model, torch.arange(task.rows))
        held = value if exact is None else exact
        worst = (held.abs() if task.is_two_sided else held).max()
        ends.append((loss.nan_to_num(math.inf).item(), worst.nan_to_num(math.inf).item()))
    losses, worsts = zip(*ends, strict=True)
    return Outcome(statistics.mean(losses), max(worsts) / task.limit - 1)


def tuned_cooper(task: Task, seeds: Sequence[int] = SEEDS) -> Outcome:
    """The least objective among the settings that meet the limit, or else the least excess."""
    grid = itertools.product((0.001, 0.004, 0.016), (10, 100))
    outcomes = [outcome(task, partial(nu_pi, gain=gain, lead=lead), seeds) for gain, lead in grid]
    return min(outcomes, key=lambda each: (max(each.excess, TOLERANCE), each.objective))


def in_other_units(task: Task) -> str:
    corners = (1e-3, 1e3), (1e3, 1e-3)
    return ", ".join(
        str(outcome(task, partial(ours, of_loss=a, of_value=b), [0])) for a, b in corners
    )


def step_cost(task: Task) -> str:
    """Beside the same loop with a fixed weight. They take turns, to meet the same load."""
    runs = [training(task._replace(steps=1280), method, 0) for method in (ours, fixed_weight)]
    times: list[list[float]] = [[], []]
    for _ in range(20):
        for run, spent in zip(runs, times, strict=True):
            start = time.process_time()
            *_, _ = itertools.islice(run, 64)
            spent.append(time.process_time() - start)
    with_game, bare = map(statistics.median, times)
    return f"{with_game / bare:.2f} × {bare / 64 * 1e3:.2f} ms"


def worst_class(task: Task) -> str:
    def mean(method: Method) -> float:
        return statistics.mean((outcome(task, method, [s]).excess + 1) * task.limit for s in SEEDS)

    tuned = min(mean(partial(group_dro, rate=0.001 * 3**power)) for power in range(6))
    plain = mean(lambda _, optimizer: lambda values: descend(optimizer, values.loss))
    return f"Max {mean(worst_of):.3f}, group DRO {tuned:.3f}, the mean loss {plain:.3f}"


def main(argv: Sequence[str] | None = None) -> None:
    columns: dict[str, Callable[[Task], Any]] = {
        "ours": partial(outcome, method=ours),
        "units": in_other_units,
        "cooper": tuned_cooper,
        "cost": step_cost,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("a9a", type=Path, help="the LIBSVM file of that name")
    parser.add_argument("root", type=Path, help="a folder with FashionMNIST/raw/")
    parts = [*columns, "worst", "drawn", "larger"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    tasks = limit_tasks.tasks(args.a9a, args.root)
    chosen = [name for name in columns if name in args.only]
    print(f"| task | {' | '.join(chosen)} |")
    for name, build in tasks.items() if chosen else ():
        task = build()
        print(f"| {name} | {' | '.join(str(columns[each](task)) for each in chosen)} |", flush=True)
    for seed, (name, build) in enumerate(tasks.items(), 500) if "drawn" in args.only else ():
        task = limit_tasks.varied(build(), seed)
        cells = outcome(task, ours, [seed]), tuned_cooper(task, [seed])
        print(f"| {name}, varied | {' | '.join(map(str, cells))} |", flush=True)
    for name in ("parity", "classes", "autoencoder") if "larger" in args.only else ():
        task = tasks[name]()
        print(f"{name}, batches of 2,048:", step_cost(task._replace(batch=2048)))
    if "worst" in args.only:
        print("The worst class's loss:", worst_class(tasks["classes"]()))


if __name__ == "__main__":
    main()
