"""Train distributionally robust sparse logistic regression on a LIBSVM file.

    python examples/drslr.py                        # scikit-learn's breast cancer data
    python examples/drslr.py a9a --test a9a.t       # SPS, on minibatches
    python examples/drslr.py a9a --method ps        # exact gradients: fast and accurate

Step sizes come from the data. The run ends by saying how far from the optimum it can be, at most.
"""

import argparse
import dataclasses
import math
import os
import sys
from pathlib import Path

import numpy as np
import torch
from common import (
    amount,
    count,
    load_training_file,
    make_parser,
    progress,
    save_figure,
    tensorboard,
)
from drslr_methods import METHODS, Run, Solver, checkpoints, proved_gap
from matplotlib.figure import Figure

from torch_sps import SPS, ProjectiveSplitting
from torch_sps.problems import DRSLR, LabeledData, load_breast_cancer, load_libsvm


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = make_parser(__doc__)
    add = parser.add_argument
    add("data", nargs="?", type=Path, help="LIBSVM file: plain, .gz, .bz2 or .xz")
    add("--test", type=Path, metavar="FILE", help="LIBSVM file to measure accuracy on")
    add("--first-index", type=int, choices=(0, 1), help="of DATA (0 if it uses that, else 1)")
    add("--test-first-index", type=int, choices=(0, 1), help="of the test file (as DATA)")
    add("--delta", type=amount, default=0.01, help="radius of the Wasserstein ball (0.01)")
    add("--kappa", type=amount, default=1.0, help="half the cost of flipping a label (1)")
    add("--l1", type=amount, default=1e-3, help="weight of the L1 penalty (1e-3)")
    add("--method", choices=METHODS, default="sps", help="the solver (sps)")
    add("--iterations", type=count, default=8000, help="the most iterations to run (8000)")
    add("--batch-size", type=count, help="rows in a batch (512 to 4096, by the size of the data)")
    add(
        "--tolerance",
        type=amount,
        help="relative gap that counts as converged (1e-2; with exact gradients 1e-4, "
        "and the run stops there)",
    )
    add("--save", type=writable, metavar="FILE.npz", help="write the arrays lam and beta")
    args = parser.parse_args(argv)
    if args.test and not args.data:
        parser.error("--test needs a training file too")
    inputs = [path.expanduser().resolve() for path in (args.data, args.test) if path]
    if args.save and args.save.resolve() in inputs:
        parser.error(f"--save would overwrite the data in {args.save}; name another file")
    if args.tolerance is None:
        args.tolerance = 1e-4 if METHODS[args.method].exact else 1e-2
    return args


def writable(text: str) -> Path:
    path = Path(text).expanduser()
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{path} is a folder; name a file")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}; create it first")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{path} cannot be written; name another file")
    return path


def load(path: Path | None, first_index: int | None = None) -> LabeledData:
    if path is None:
        data = load_breast_cancer()
        return dataclasses.replace(data, features=data.features / np.abs(data.features).max(0))
    return load_training_file(path, first_index)


def train(problem: DRSLR, solver: Solver, args: argparse.Namespace) -> dict[int, float]:
    """Leave the sparse, feasible solution in the problem, and return objectives by iteration."""
    done, history = 0, {}
    with (
        tensorboard(args.logdir, solver.optimizer, every=50) as writer,
        progress(total=args.iterations, desc=args.method, leave=False) as bar,
    ):
        for stop in checkpoints(args.iterations):
            for _ in range(stop - done):
                solver.iterate()
                bar.update()
            done = stop
            with solver.optimizer.solution():
                history[done] = objective = problem.objective()
                finished = METHODS[args.method].exact and proved_gap(problem) <= args.tolerance
            if not math.isfinite(objective):
                raise ValueError(f"{args.method} diverged. Try --method ps, or a larger batch.")
            bar.set_postfix(objective=f"{objective:.6f}", refresh=False)
            if writer:
                steps = solver.optimizer.state[problem.beta]["step"]
                writer.add_scalar("objective", objective, steps)
            if finished:
                break
    solver.optimizer.finalize()
    return history


def report(problem: DRSLR, solver: Solver, sets: dict[str, LabeledData]) -> None:
    if isinstance(solver.optimizer, SPS | ProjectiveSplitting):
        problem.set_grad()
        residual = solver.optimizer.residual()
    else:
        residual = solver.optimizer.residual(problem.set_grad)
    lam, beta = problem.coefficients()
    print(f"robust objective  {problem.objective():.8f}")
    print(f"residual          {residual:.2e}")
    for name, data in sets.items():
        accuracy = np.mean(problem.predict(data.features).numpy() == data.labels)
        print(f"{name + ' accuracy':<18}{accuracy:.4f}")
    print(f"non-zero weights  {int(beta.count_nonzero())} of {len(beta)}")
    print(f"constraint        |beta| = {beta.norm():.6f} <= lam/2 = {lam / 2:.6f}")


def verdict(gap: float, args: argparse.Namespace) -> str:
    if gap <= args.tolerance:
        return f"Converged: the objective is proved within {gap:.1e} (relative) of the optimum."
    known = f"it may be up to {gap:.1e} (relative)" if gap < 1 else "it may be far"
    remedy = "" if args.method == "ps" else "use --method ps, "
    if args.delta == 0:
        remedy += "make --delta positive, as the proof needs, "
    return (
        f"Not converged, as far as can be proved: {known} above the optimum.\n"
        f"To get closer, {remedy}raise --iterations, or scale the features to about [-1, 1]."
    )


def draw(problem: DRSLR, history: dict[int, float]) -> Figure:
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    gaps = np.array(list(history.values())) - problem.lower_bound()
    left.semilogy(list(history), gaps.clip(min=np.finfo(float).eps), ".-")
    left.set(title="The objective above a proved lower bound", xlabel="iterations")
    beta = problem.coefficients()[1].numpy()
    (used,) = beta.nonzero()
    right.vlines(used, 0, beta[used])
    right.axhline(0, color="0.6", linewidth=0.8)
    title = f"{len(used):,} of {len(beta):,} weights are not zero"
    right.set(title=title, xlabel="feature", xlim=(-1, len(beta)))
    return figure


def run(args: argparse.Namespace) -> None:
    sets = {"train": load(args.data, args.first_index)}
    if args.test:
        sets["test"] = load_libsvm(args.test, like=sets["train"], first_index=args.test_first_index)
    torch.manual_seed(args.seed)
    method = METHODS[args.method]
    problem = DRSLR(
        sets["train"].features,
        sets["train"].labels,
        delta=args.delta,
        kappa=args.kappa,
        l1=args.l1,
        adversary=method.adversary,
        precondition=True,
    )
    solver = method.start(Run(problem, args.iterations, args.batch_size))
    print(f"data              {problem.samples} samples, {len(problem.beta)} features")
    history = train(problem, solver, args)
    path = "fused kernels" if getattr(solver.optimizer, "uses_kernels", False) else "plain PyTorch"
    print(f"method            {args.method}, {max(history)} iterations, {path}")
    report(problem, solver, sets)
    print(verdict(proved_gap(problem), args))
    if args.save:
        lam, beta = problem.coefficients()
        with args.save.open("wb") as file:  # given a name, NumPy would add a suffix to it
            np.savez(file, lam=lam.numpy(), beta=beta.numpy())
        print(f"Saved {args.save}")
    save_figure(draw(problem, history), args.out / "drslr.png")


def main(argv: list[str] | None = None) -> None:
    args = parse_arguments(argv)
    try:
        run(args)
    except OSError as error:
        sys.exit(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
    except (ValueError, ImportError) as error:
        sys.exit(f"error: {error}".replace("first_index=", "--test-first-index="))


if __name__ == "__main__":
    main()
