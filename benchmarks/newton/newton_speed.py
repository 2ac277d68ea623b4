"""AdaN against its peers: the time to ‖g‖ ≤ 1e-8 on logistic regression with a ridge of 1e-6.

    python benchmarks/newton/newton_speed.py exact a9a w8a    # sparse data, exact derivatives
    python benchmarks/newton/newton_speed.py closure a9a      # dense data, derivatives by autograd

Files are LIBSVM files, looked for in $TORCH_SPS_DATA too. Every run starts at zero, in float64, and
its final gradient is checked by one formula. Times include set-up, but not reading the file.
"""

import argparse
import contextlib
import dataclasses
import functools
import os
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_sps import AdaN
from torch_sps.problems import LabeledData, LogisticRegression, load_libsvm

RIDGE, TOLERANCE = 1e-6, 1e-8
PEERS = (
    *("trust-ncg", "trust-krylov", "trust-exact", "dogleg"),
    *("newton-cg", "newton-exact", "bfgs", "l-bfgs", "cg"),
)
Loss = Callable[[Tensor], Tensor]


class Referee:
    """Times a run, and ends it at the tolerance or the time limit. Checks are not on the clock."""

    def __init__(self, data: LabeledData, limit: float) -> None:
        self._problem = LogisticRegression(data.features, data.labels, ridge=RIDGE)
        self._limit = limit

    def gradient_norm(self, w: Tensor) -> float:
        self._problem.weight.data.copy_(w.detach())
        return float(self._problem.gradient().norm())

    def check(self, w: Tensor) -> None:
        now = time.perf_counter()
        self._last = w.detach().clone()
        done = self.gradient_norm(w) <= TOLERANCE or now - self._began > self._limit
        self._began += time.perf_counter() - now
        if done:
            raise StopIteration

    def time(self, solve: Callable[[], Tensor]) -> tuple[float, float]:
        """The seconds taken, and the gradient's norm at the end."""
        self._last = torch.zeros_like(self._problem.weight)
        self._began = time.perf_counter()
        with contextlib.suppress(StopIteration):
            self._last = solve()
        return time.perf_counter() - self._began, self.gradient_norm(self._last)


def adan_exact(data: LabeledData) -> Tensor:
    problem = LogisticRegression(data.features, data.labels, ridge=RIDGE)
    optimizer = AdaN(problem.parameters(), hessian=problem.hessian, hvp=problem.hvp)
    while not optimizer.converged:
        optimizer.step(problem.loss)
    return problem.weight


def scikit_learn(data: LabeledData, tolerance: float) -> Tensor:
    from sklearn import linear_model

    strength = 1 / (RIDGE * len(data.labels))
    model = linear_model.LogisticRegression(
        solver="newton-cholesky", C=strength, fit_intercept=False, tol=tolerance
    )
    return torch.from_numpy(model.fit(data.features, data.labels).coef_[0])


def adan_closure(loss: Loss, start: Tensor) -> Tensor:
    w = start.clone().requires_grad_()
    optimizer = AdaN([w])
    while not optimizer.converged:
        optimizer.step(lambda: loss(w))
    return w


def lbfgs(loss: Loss, start: Tensor, referee: Referee) -> Tensor:
    w = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [w], max_iter=10**6, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        referee.check(w)
        optimizer.zero_grad()
        value = loss(w)
        value.backward()
        return value

    optimizer.step(closure)
    return w


def minimize(loss: Loss, start: Tensor, method: str, referee: Referee) -> Tensor:
    import torchmin

    # The referee ends the run, so that no method stops early or works on past the tolerance.
    options = {"xtol": 0.0, "gtd_tol": 0.0} if "bfgs" in method else {}
    try:
        found = torchmin.minimize(
            loss, start, method, tol=0, options=options, callback=referee.check
        )
    except RuntimeError:  # it broke down, and is judged where it last was
        raise StopIteration from None
    return found.x


Entries = dict[str, Callable[[], Tensor]]


def exact_entries(data: LabeledData, referee: Referee, peers: Sequence[str]) -> Entries:
    # Its tolerance is on another norm, so it gets the loosest that reaches ours.
    reaching = (
        tolerance
        for tolerance in np.logspace(-6, -11, 6)
        if referee.gradient_norm(scikit_learn(data, tolerance)) <= TOLERANCE
    )
    return {
        "AdaN": functools.partial(adan_exact, data),
        "scikit-learn newton-cholesky": functools.partial(scikit_learn, data, next(reaching, 0.0)),
    }


def closure_entries(data: LabeledData, referee: Referee, peers: Sequence[str]) -> Entries:
    features, labels = torch.from_numpy(data.features.toarray()), torch.from_numpy(data.labels)
    start = features.new_zeros(features.shape[1])

    def loss(w: Tensor) -> Tensor:
        return torch.nn.functional.softplus(-labels * (features @ w)).mean() + RIDGE / 2 * w @ w

    entries: Entries = {"AdaN": functools.partial(adan_closure, loss, start)}
    for name in peers:
        entries[f"pytorch-minimize {name}"] = functools.partial(
            minimize, loss, start, name, referee
        )
    entries["torch.optim.LBFGS"] = functools.partial(lbfgs, loss, start, referee)
    return entries


def race(entries: Entries, referee: Referee, rounds: int) -> None:
    """The entries take turns. One that misses the tolerance is not run again."""
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in entries}
    for _ in range(rounds):
        for name, solve in entries.items():
            if all(reached <= TOLERANCE for _, reached in runs[name]):
                runs[name].append(referee.time(solve))
    seconds = {name: statistics.median(taken for taken, _ in runs[name]) for name in runs}
    print("| method | seconds | ÷ AdaN | final ‖g‖ |\n|---|---|---|---|")
    for name, taken in seconds.items():
        reached = runs[name][-1][1]
        ratio = f"{taken / seconds['AdaN']:.1f}" if reached <= TOLERANCE else "not reached"
        print(f"| {name} | {taken:.2f} | {ratio} | {reached:.0e} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("derivatives", choices=["exact", "closure"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=3, help="runs behind each median (3)")
    parser.add_argument("--limit", type=float, default=15, help="seconds for a peer's run (15)")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="for `closure`")
    args = parser.parse_args(argv)
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    make = exact_entries if args.derivatives == "exact" else closure_entries
    for file in args.files:
        try:
            data = load_libsvm(file if file.exists() else os.getenv("TORCH_SPS_DATA", "") / file)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        rows, columns = data.features.shape
        print(f"\n{file.name}, {rows} × {columns}, {torch.get_num_threads()} threads\n")
        narrow = dataclasses.replace(data, features=data.features[:, :3])
        rehearsal = Referee(narrow, limit=0.1)
        for solve in make(narrow, rehearsal, args.peers).values():  # first calls import a lot
            rehearsal.time(solve)
        referee = Referee(data, args.limit)
        race(make(data, referee, args.peers), referee, args.rounds)


if __name__ == "__main__":
    main()
