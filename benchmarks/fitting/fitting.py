"""GaussNewton, with its default options, beside SciPy and LBFGS.

    python benchmarks/fitting/fitting.py nist          # needs $TORCH_SPS_DATA/nist
    python benchmarks/fitting/fitting.py batch
    python benchmarks/fitting/fitting.py poisson --seconds 10
    python benchmarks/fitting/fitting.py burgers --seconds 60 --dtype float32

Everything runs on one thread, and times are CPU time.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pinn_problems import Burgers, Pinn, Poisson
from scipy.optimize import curve_fit, least_squares
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_sps import AdaN, GaussNewton

sys.path.insert(0, str(Path(__file__).parents[1] / "newton"))
import nist

PINNS = {"poisson": Poisson, "burgers": Burgers}
PINN_METHODS = ("GaussNewton", "LBFGS", "AdaN")


def gauss_newton(parameter: Tensor, closure: Callable[..., Any], **options: Any) -> GaussNewton:
    optimizer = GaussNewton([parameter], **options)
    while not optimizer.converged:
        optimizer.step(closure)
    return optimizer


def lbfgs_step(params: Sequence[Tensor], loss: Callable[[], Tensor]) -> Callable[[], Any]:
    """Twenty iterations a call, with strong Wolfe and no tolerance that could stop it early."""
    optimizer = torch.optim.LBFGS(
        params, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward(inputs=params)
        return value

    return partial(optimizer.step, closure)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def compare_on_nist(dtype: torch.dtype) -> None:
    def ours(problem: nist.Regression, start: Tensor) -> Tensor:
        b = start.to(dtype, copy=True).requires_grad_()
        optimizer = gauss_newton(b, lambda: problem.residuals(b))
        ratio = optimizer.covariance().diagonal().sqrt() / problem.standard_errors
        loss = float(problem.loss(b.detach().double())) / problem.sum_of_squares
        details.append((problem.name, optimizer.status, float((ratio - 1).abs().max()), loss))
        return b

    def scipy_default(problem: nist.Regression, start: Tensor) -> Tensor:
        found = least_squares(lambda b: problem.residuals(torch.tensor(b)).numpy(), start.numpy())
        return torch.tensor(found.x)

    details: list[tuple[str, str, float, float]] = []
    methods: dict[str, Callable[..., Tensor]] = {"GaussNewton": ours}
    if dtype == torch.float64:
        methods["least_squares, defaults"] = scipy_default
        methods["least_squares, exact and tight"] = nist.Regression.scipy_from
    runs = [(problem, start) for problem in map(nist.load, nist.MODELS) for start in problem.starts]
    for name, solve in methods.items():
        digits, seconds = timed(partial(list, (p.digits(solve(p, start)) for p, start in runs)))
        solved = sum(count >= 4 for count in digits)
        print(f"{name:32}{solved} of 54 to four digits, worst {min(digits):.1f}, {seconds:.1f} s")
    errors = sorted(((error, name) for name, _, error, _ in details), reverse=True)
    print("Largest relative errors of the standard errors:")
    print(", ".join(f"{name} {error:.0e}" for error, name in errors[:6]))
    for name, status, _, loss in details:
        if status == "stalled" or loss > 1.01:
            print(f"{name} ends as {status}, at {loss:.3g} times the certified loss")


def compare_on_batch(count: int, dtype: torch.dtype) -> None:
    """Noisy Gaussian peaks, all from one start. The first has a NaN in its data."""
    torch.manual_seed(0)
    t = torch.linspace(-5, 5, 40, dtype=dtype)

    def peaks(p: Tensor) -> Tensor:
        return p[:, :1] * torch.exp(-0.5 * ((t - p[:, 1:2]) / p[:, 2:]) ** 2)

    def peak(x: Any, height: float, centre: float, width: float) -> Any:
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    truth = torch.rand(count, 3, dtype=dtype) * t.new_tensor([9, 2, 1]) + t.new_tensor([1, -1, 0.5])
    y = peaks(truth) + 0.05 * torch.randn(count, len(t), dtype=dtype)
    y[0, 0], start = torch.nan, t.new_tensor([5, 0, 1])
    x, rows, first = t.double().numpy(), y[1:].double().numpy(), start.double().numpy()

    def ours(selects: bool) -> Tensor:
        p = start.repeat(count, 1).requires_grad_()
        closure = (lambda fits: peaks(p[fits]) - y[fits]) if selects else (lambda: peaks(p) - y)
        marked = (~gauss_newton(p, closure, independent=True).solved).nonzero()[:, 0].tolist()
        assert 0 in marked, "the hopeless fit was not marked"
        return p.detach()[1:]

    def lbfgs() -> Tensor:
        p = start.repeat(count - 1, 1).requires_grad_()
        step = lbfgs_step([p], lambda: (peaks(p) - y[1:]).square().sum())
        for _ in range(10):
            step()
        return p.detach()

    def by_least_squares(row: Any, **options: str) -> Any:
        return least_squares(lambda p: peak(x, *p) - row, first, **options).x

    def loop(solve: Callable[[Any], Any]) -> Tensor:
        return torch.tensor(np.array([solve(row) for row in rows]))

    methods: dict[str, Callable[[], Tensor]] = {
        "GaussNewton": lambda: ours(selects=False),
        "GaussNewton, closure(fits)": lambda: ours(selects=True),
        "curve_fit": lambda: loop(lambda row: curve_fit(peak, x, row, first, maxfev=9999)[0]),
        "least_squares, lm": lambda: loop(partial(by_least_squares, method="lm")),
        "least_squares": lambda: loop(by_least_squares),
        "LBFGS on the sum, 200 iterations": lbfgs,
    }
    ours(selects=True)  # a warm-up
    results = {name: timed(method) for name, method in methods.items()}
    losses = {name: (peaks(p.double()) - y[1:]).square().sum(1) for name, (p, _) in results.items()}
    # The best that any method found, which must be no worse than the true parameters.
    best = torch.stack([*losses.values(), (peaks(truth) - y).square().sum(1)[1:]]).amin(0)
    for name, (_, seconds) in results.items():
        solved = int((losses[name] <= (1 + 1e-5) * best).sum())
        print(f"{name:34}{solved} of {count - 1} solved, {seconds:.2f} s")


def train(pinn: Pinn, method: str, seconds: float) -> list[tuple[float, float]]:
    """The loss and the error at the last point reached in a quarter, half and all of the time."""
    params, marks = list(pinn.network.parameters()), [seconds / 4, seconds / 2, seconds]
    reached = dict.fromkeys(marks, parameters_to_vector(params).detach())
    began, least = time.process_time(), math.inf

    def note() -> None:
        now = time.process_time() - began
        point = parameters_to_vector(params).detach()
        reached.update({mark: point for mark in marks if now <= mark})

    def noting_loss() -> Tensor:
        """One step of AdaN may take hundreds of calls, so each record among them counts."""
        nonlocal least
        if (loss := pinn.loss()).item() < least:
            least = loss.item()
            note()
        return loss

    makers: dict[str, Callable[[], Callable[[], Any]]] = {
        "GaussNewton": lambda: partial(GaussNewton(params).step, pinn.residuals),
        "AdaN": lambda: partial(AdaN(params).step, noting_loss),
        "LBFGS": lambda: lbfgs_step(params, pinn.loss),
    }
    step = makers[method]()
    began = time.process_time()
    while time.process_time() - began < seconds:
        step()
        note()
    figures = []
    for point in reached.values():
        vector_to_parameters(point, params)
        figures.append((pinn.loss().item(), pinn.error()))
    return figures


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problem", choices=["nist", "batch", *PINNS])
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--fits", type=int, default=10_000, help="in the batch (10,000)")
    parser.add_argument("--seconds", type=float, default=10.0, help="for each PINN run (10)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=PINN_METHODS, default=PINN_METHODS)
    args = parser.parse_args(argv)
    dtype = getattr(torch, args.dtype)
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tables say what was not solved
        if args.problem == "nist":
            compare_on_nist(dtype)
        elif args.problem == "batch":
            compare_on_batch(args.fits, dtype)
        else:
            print(f"loss (error of the solution) after ¼, ½ and all of {args.seconds:g} s")
            for seed in args.seeds:
                for method in args.methods:
                    figures = train(PINNS[args.problem](seed, dtype), method, args.seconds)
                    cells = "   ".join(f"{loss:.1e} ({error:.1e})" for loss, error in figures)
                    print(f"seed {seed}  {method:13}{cells}", flush=True)


if __name__ == "__main__":
    main()
