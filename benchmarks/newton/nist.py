"""NIST's 27 nonlinear regressions: their models, and a reader for their files.

The files are those of the Statistical Reference Datasets, in $TORCH_SPS_DATA/nist. Each has two
starting points, and certified parameters, standard errors and sum of squares.
"""

import os
from collections.abc import Callable
from math import pi
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor, atan, cos, exp, sin


def _saturation(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * (1 - exp(-b[1] * x))


def _damped_reciprocal(b: Tensor, x: Tensor) -> Tensor:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _three_decays(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _two_peaks(b: Tensor, x: Tensor) -> Tensor:
    peaks = sum(b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _rational(b: Tensor, x: Tensor) -> Tensor:
    degree = len(b) // 2
    above = b[0] + sum(b[k] * x**k for k in range(1, degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _three_cycles(b: Tensor, x: Tensor) -> Tensor:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


MODELS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _damped_reciprocal,
    "Chwirut2": _damped_reciprocal,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _three_cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    """One data set. Everything is in float64."""

    name: str
    x: Tensor
    y: Tensor
    #: Two rows: a start far from the solution, and one near it.
    starts: Tensor
    certified: Tensor
    standard_errors: Tensor
    sum_of_squares: float

    def residuals(self, b: Tensor) -> Tensor:
        """The model less the data, in the precision of b."""
        return MODELS[self.name](b, self.x.to(b.dtype)) - self.y.to(b.dtype)

    def loss(self, b: Tensor) -> Tensor:
        return self.residuals(b).square().sum()

    def digits(self, b: Tensor) -> float:
        """How many digits of the worst parameter agree with the certified ones."""
        error = ((b.detach().double() - self.certified) / self.certified).abs().max()
        return float(-error.nan_to_num(1.0).clamp(1e-11, 1.0).log10())

    def scipy_from(self, b: Tensor) -> Tensor:
        """Where SciPy goes from b, in float64, with the exact Jacobian and tight tolerances."""
        jacobian = torch.func.jacfwd(self.residuals)
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda v: self.residuals(torch.from_numpy(v)).numpy(),
                b.detach().double().numpy(),
                lambda v: jacobian(torch.from_numpy(v)).nan_to_num().numpy(),
                **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
                max_nfev=5000,
            )
        return torch.from_numpy(found.x)


def load(name: str, folder: Path | None = None) -> Regression:
    """Read one of `MODELS`, by default from $TORCH_SPS_DATA/nist."""
    folder = folder or Path(os.getenv("TORCH_SPS_DATA", "")) / "nist"
    lines = (folder / f"{name}.dat").read_text().splitlines()
    header = [line.split() for line in lines[40:60]]
    table = torch.from_numpy(np.array([row[2:] for row in header if row[1:2] == ["="]], float)).T
    best = next(float(row[-1]) for row in header if row[:2] == ["Residual", "Sum"])
    data = torch.from_numpy(np.loadtxt(lines[60:]).T.copy())
    y = data[0].log() if name == "Nelson" else data[0]
    return Regression(
        name, data[1:].squeeze(0), y, table[:2].contiguous(), table[2], table[3], best
    )
