"""RobustLogisticRegression against CVXPY, and under scikit-learn's own checks."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support.drslr_reference import small_data

from torch_sps.estimators import RobustLogisticRegression, RobustLogisticRegressionCV
from torch_sps.problems import load_libsvm

pytestmark = pytest.mark.filterwarnings("error", "ignore:Solution may be inaccurate")
X, Y = small_data()


def objectives(model, x, y, weights=None):
    """CVXPY's optimum, and its objective at the model's coefficients."""
    shares = np.ones(len(y)) / len(y) if weights is None else weights / weights.sum()

    def least(w, b):
        lam, z = cp.Variable(), cp.multiply(np.where(y > 0, 1, -1), x @ w + b)
        each = cp.logistic(-z) if isinstance(w, cp.Variable) else np.logaddexp(0, -z.value)
        if model.flip_cost < math.inf:
            each = each + cp.pos(z - model.flip_cost * lam)
        total = model.radius * lam + shares @ each + model.l1 * cp.norm1(w)
        return cp.Problem(cp.Minimize(total), [cp.norm(w) <= lam]).solve(cp.CLARABEL)

    best = least(cp.Variable(x.shape[1]), cp.Variable() if model.fit_intercept else 0)
    return best, least(model.coef_[0], model.intercept_[0])


@pytest.mark.parametrize("seed", range(24))
def test_it_agrees_with_cvxpy_and_its_gap_is_true(seed):
    rng = np.random.default_rng(seed)
    x, y = small_data(rng.choice([15, 80]), rng.choice([3, 25]), seed)
    x = (x + rng.choice([0, 3])) * (rng.random(x.shape) < rng.choice([0.2, 1]))
    x *= 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, x.shape[1]))
    weights = rng.integers(0, 4, len(y)) if seed % 3 == 0 else None
    model = RobustLogisticRegression(
        10 ** rng.uniform(-3, -0.5),
        flip_cost=rng.choice([0.1, 2, math.inf]),
        l1=rng.choice([0, 1e-3, 0.05]),
        fit_intercept=seed % 4 > 0,
        solver=rng.choice(["newton-cholesky", "newton-cg"]),
    )
    model.fit(sp.csr_matrix(x) if seed % 2 else x, y, weights)
    best, reached = objectives(model, x, y, weights)
    assert reached <= best * (1 + model.gap_ + 1e-6) and model.gap_ <= 1e-4


@pytest.mark.parametrize("solver", ["auto", "adan", "ps", "sps"])
@pytest.mark.parametrize("flip_cost", [1.0, math.inf])
def test_every_solver_reaches_the_optimum_with_exact_zeros(solver, flip_cost):
    options = {"flip_cost": flip_cost, "l1": 0.05, "random_state": 0}
    options |= {"tol": 3e-3, "max_iter": 1000} if solver == "sps" else {}
    weights = 1.0 + (Y > 0)
    with torch.no_grad():
        model = RobustLogisticRegression(0.03, solver=solver, **options).fit(X, Y, weights)
    best, reached = objectives(model, X, Y, weights)
    assert reached <= best * (1 + model.tol)
    assert model.coef_[0, :3].all() and not model.coef_[0, 3:].all()


def test_raw_breast_cancer_has_the_known_optimum():
    x, y = load_breast_cancer(return_X_y=True)
    model = RobustLogisticRegression(0.01, l1=5e-4, fit_intercept=False).fit(x, y)
    assert objectives(model, x, y)[1] == pytest.approx(0.2215, abs=1e-4) and model.gap_ <= 1e-4


@pytest.mark.parametrize("name", ["a1a", "w8a", "australian", "madelon.t", "reuters.trn.bz2"])
def test_real_data_is_proved_with_the_defaults(data_file, name):
    data = load_libsvm(data_file(name))
    assert RobustLogisticRegression().fit(data.features, data.labels).gap_ <= 1e-4


def test_the_defaults_keep_a_rare_class():
    rng = np.random.default_rng(0)
    y = rng.random(5000) < 0.03
    x = rng.random((5000, 60)) < 0.03 + 0.25 * np.outer(y, np.arange(60) < 12)
    ours, plain = (
        m.fit(x, y).predict(x)[y].mean() for m in (RobustLogisticRegression(), LogisticRegression())
    )
    assert ours > 0.7 * plain > 0.1


def test_a_wide_matrix_takes_conjugate_gradients():
    x = sp.random(300, 50_000, 0.001, format="csr", rng=0)
    model = RobustLogisticRegression().fit(x, np.arange(300) % 2)
    assert model.solver_ == "newton-cg" and model.score(x, np.arange(300) % 2) == 1


def test_class_weights_are_sample_weights():
    y = np.where(X[:, 0] > 1, "rare", "usual")
    weights = np.where(y == "rare", (y == "usual").sum() / (y == "rare").sum(), 1)
    expected = RobustLogisticRegression().fit(X, y, weights).coef_
    for given in ("balanced", {"rare": weights.max()}):
        np.testing.assert_allclose(
            RobustLogisticRegression(class_weight=given).fit(X, y).coef_, expected, atol=1e-7
        )


def test_several_classes_are_each_against_the_rest():
    x, y = load_wine(return_X_y=True)
    model = RobustLogisticRegression().fit(x, np.array(["a", "b", "c"])[y])
    np.testing.assert_allclose(model.coef_[2], RobustLogisticRegression().fit(x, y == 2).coef_[0])
    assert model.predict(x[[0, -1]]).tolist() == ["a", "c"]


def test_a_data_frame_is_read_by_its_names():
    table = pd.get_dummies(pd.DataFrame(X[:, :2], columns=["a", "b"]).assign(city=["x", "y"] * 30))
    for model in (RobustLogisticRegression(), RobustLogisticRegressionCV(2, cv=2)):
        assert model.fit(table, Y).score(table, Y) > 0.7
        with pytest.raises(ValueError, match="same order"):
            model.predict(table.iloc[:, ::-1])


def test_a_warm_start_saves_steps():
    model = RobustLogisticRegression(0.02, warm_start=True)
    cold = model.fit(X + 50, Y).n_iter_[0]
    assert model.set_params(radius=0.021).fit(X + 50, Y).n_iter_[0] < cold


def test_a_fit_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert RobustLogisticRegression(max_iter=2).fit(X, Y).gap_ > 1e-4


def test_a_refused_fit_leaves_the_former_one():
    model = RobustLogisticRegression().fit(X, Y)
    before = model.predict(X)
    with pytest.raises(ValueError, match="only one class, 'a'"):
        model.fit(X[:, :2], ["a"] * len(X))
    assert (model.predict(X) == before).all()


def test_cross_validation_agrees_with_a_grid_search():
    grid, options = {"radius": [0.3, 0.03, 0.001], "flip_cost": [math.inf, 0.5]}, {"tol": 1e-8}
    common = {"cv": StratifiedKFold(3), "scoring": "neg_log_loss"}
    ours = RobustLogisticRegressionCV(
        grid["radius"], flip_costs=grid["flip_cost"], **common, **options
    ).fit(X, Y)
    search = GridSearchCV(RobustLogisticRegression(**options), grid, **common).fit(X, Y)
    np.testing.assert_allclose(
        ours.scores_.mean(0).ravel(), search.cv_results_["mean_test_score"], atol=2e-3
    )
    assert {"radius": ours.radius_, "flip_cost": ours.flip_cost_} == search.best_params_
    np.testing.assert_allclose(ours.coef_, search.best_estimator_.coef_)


def test_noisy_labels_do_not_make_it_choose_weights_that_vanish():
    x, y = load_breast_cancer(return_X_y=True)
    x, rng = StandardScaler().fit_transform(x), np.random.default_rng(0)
    train, test = np.split(rng.permutation(len(y)), [284])
    noisy = np.where(rng.random(284) < 0.3, 1 - y[train], y[train])
    assert RobustLogisticRegressionCV().fit(x[train], noisy).score(x[test], y[test]) > 0.8


def test_the_default_grid_follows_the_units_and_takes_groups():
    model = RobustLogisticRegressionCV(l1=0, cv=GroupKFold(3))
    first, second = (model.fit(unit * X, Y, groups=np.arange(60) % 6).radius_ for unit in (1, 100))
    assert second == pytest.approx(100 * first)
    assert make_pipeline(StandardScaler(), RobustLogisticRegressionCV()).fit(X, Y).score(X, Y) > 0.8


@pytest.mark.parametrize(
    "options", [{"radii": [0.1, -1]}, {"flip_costs": []}, {"solver": "lbfgs"}], ids=str
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustLogisticRegressionCV(**options).fit(X, Y)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("kind", [RobustLogisticRegression, RobustLogisticRegressionCV])
def test_scikit_learns_checks(kind):
    assert {each["status"] for each in check_estimator(kind(), on_skip=None)} <= {
        "passed",
        "skipped",
    }
