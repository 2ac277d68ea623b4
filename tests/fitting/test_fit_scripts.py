"""The two examples, and the benchmark's problems."""

import pytest
import torch
from matplotlib.image import imread
from support.scripts import load_script

from torch_sps import GaussNewton


def test_the_curve_fit_example(tmp_path):
    example = load_script("examples/curve_fit.py")
    curve, image = example.main(["--side", "8", "--out", str(tmp_path)])
    assert ((curve.parameters - example.TRUTH).abs() < 3 * curve.covariance.diag().sqrt()).all()
    assert image.solved.sum() == 61
    assert (image.lifetimes / image.true_lifetimes - 1)[image.solved].abs().max() < 0.1
    assert imread(tmp_path / "curve_fit.png")[..., :3].std() > 0.05


def test_the_pinn_example(tmp_path):
    example = load_script("examples/pinn.py")
    example.main(["--seconds", "0", "--out", str(tmp_path)])
    assert imread(tmp_path / "pinn.png")[..., :3].std() > 0.05
    network = example.new_network(0)
    optimizer = GaussNewton(network.parameters())
    for _ in range(80):
        if optimizer.step(lambda: example.residuals(network)) < 1e-5:
            break
    assert (network(example.GRID) - example.solution(example.GRID)).abs().max() < 1e-3


def test_the_reference_solution_satisfies_burgers_equation():
    problems = load_script("benchmarks/fitting/pinn_problems.py")
    burgers = problems.Burgers(0)
    burgers.network = lambda points: burgers.exact(*points.T)[:, None]
    burgers.points = burgers.points.detach()[:100].requires_grad_()
    equation, conditions = (misfit.detach().abs().max() for misfit in burgers.misfits())
    assert equation < 1e-5 and conditions == pytest.approx(0, abs=1e-12)
    assert torch.isfinite(burgers.truth).all()
