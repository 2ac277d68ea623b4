"""The answers of the page of recipes, against solvers and facts that owe nothing to it."""

import re

import cvxpy as cp
import numpy as np
import pytest
import torch
from matplotlib.image import imread
from sklearn import covariance, linear_model
from support.operators import solve
from support.scripts import ROOT, load_script


@pytest.fixture(scope="module")
def page():
    names, text = {}, (ROOT / "docs/guides/recipes.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), names)
    return {k: v.detach().numpy() if isinstance(v, torch.Tensor) else v for k, v in names.items()}


def assert_optimal(objective, constraints, answers):
    best = solve(cp.Problem(cp.Minimize(objective), constraints))
    for variable, value in answers:
        variable.value = value
    assert objective.value == pytest.approx(best, rel=1e-7)
    assert all(np.max(constraint.violation()) < 1e-10 for constraint in constraints)


def test_lasso_path(page):
    for strength, w in page["path"].items():
        peer = linear_model.Lasso(strength, tol=1e-12, max_iter=10**5).fit(page["X"], page["y"])
        assert w.numpy() == pytest.approx(peer.coef_, rel=1e-6, abs=0)


def test_trend_filter(page):
    x = cp.Variable(500)
    objective = cp.sum_squares(x - page["signal"]) / 2 + 200 * cp.norm1(cp.diff(x, 2))
    assert_optimal(objective, [], [(x, page["trend"])])


def test_support_vector_machine(page):
    w, b = cp.Variable(10), cp.Variable()
    hinge = cp.mean(cp.pos(1 - cp.multiply(page["labels"], page["X"] @ w + b)))
    assert_optimal(hinge + 0.05 * cp.sum_squares(w), [], [(w, page["normal"]), (b, page["shift"])])


def test_quantile_regression(page):
    peer = linear_model.QuantileRegressor(quantile=0.9, alpha=0).fit(page["X"], page["y"])
    assert page["slopes"] == pytest.approx(peer.coef_, rel=1e-6)


def test_portfolio(page):
    x = cp.Variable(20)
    objective = 5 * cp.quad_form(x, page["risk"]) - page["mean"] @ x
    assert_optimal(objective, [x >= 0, x <= 0.15, cp.sum(x) == 1], [(x, page["shares"])])


def test_transport(page):
    x = cp.Variable((8, 12))
    rules = [x >= 0, cp.sum(x, axis=1) == 3, cp.sum(x, axis=0) == 2]
    assert_optimal(cp.vdot(page["cost"], x), rules, [(x, page["plan"])])
    assert np.count_nonzero(page["plan"]) < 8 + 12  # a vertex


def test_robust_pca(page):
    assert (page["observed"] != page["clean"]).any()
    assert page["low_rank"] == pytest.approx(page["clean"], abs=1e-5)


def test_graphical_lasso(page):
    _, peer = covariance.graphical_lasso(page["S"], 0.2, tol=1e-10, enet_tol=1e-12, max_iter=1000)
    assert page["precision"] == pytest.approx(peer, abs=1e-6)
    assert ((page["precision"] == 0) == (peer == 0)).all()


def test_the_example_restores_its_picture(tmp_path):
    example = load_script("examples/restore_image.py")
    pictures = example.main(["--size", "48", "--steps", "150", "--out", str(tmp_path)])
    before, after = (example.decibels(picture, pictures.original) for picture in pictures[1:])
    assert after > before + 10
    assert pictures.restored.min() >= 0 and pictures.restored.max() <= 1
    assert imread(tmp_path / "restore_image.png")[..., :3].std() > 0.05


def test_the_benchmark_judges_all_alike():
    (row,) = load_script("benchmarks/convex/convex_gallery.py").main(["quantile"])
    gaps = [float(gap) for gap in re.findall(r" s, (\S+) \|", row)]
    assert len(gaps) == 3 and max(gaps) < 1e-6
