"""The problems' data follows `.float()` and `.to(device)`, as their parameters do."""

import functools

import pytest
import scipy.sparse
import torch
from support.drslr_reference import small_data

from torch_sps import SPS
from torch_sps.problems import DRSLR, LogisticRegression

X, Y = small_data()
FORMS = pytest.mark.parametrize("features", [X, scipy.sparse.csr_matrix(X)], ids=["dense", "csr"])
PROBLEMS = pytest.mark.parametrize(
    "make", [DRSLR, functools.partial(DRSLR, precondition=True), LogisticRegression]
)


def figures(problem):
    if isinstance(problem, LogisticRegression):
        problem.weight.data.fill_(0.25)
        return [problem.loss(), problem.gradient(), problem.hessian(), problem(X)]
    optimizer = SPS(problem.param_groups(), 0.1, regularizers=problem.regularizers())
    for _ in range(4):
        problem.set_grad(problem.batch([0, 3, 4]))
        optimizer.step()
    bounds = [problem.objective(), problem.lower_bound(), problem.lipschitz(batch_size=3)]
    return [problem.loss(), problem.predict_proba(X), torch.tensor(bounds)]


@FORMS
@PROBLEMS
def test_float_gives_the_problem_that_was_built_in_float32(make, features):
    problem = make(features, Y)
    figures(problem)  # fills the caches
    for param in problem.parameters():
        param.data.zero_()
    expected = figures(make(features, Y, dtype=torch.float32))
    torch.testing.assert_close(figures(problem.float()), expected, atol=1e-4, rtol=1e-4)


@FORMS
@PROBLEMS
def test_no_tensor_stays_behind_on_the_old_device(make, features):
    problem = make(features, Y).to("meta")
    held = [*vars(problem).values(), problem._features.values]
    held += getattr(problem._features, "_pattern", ())
    assert all(value.is_meta for value in held if isinstance(value, torch.Tensor))
    if not problem._features.is_sparse:  # sparse products read their offsets
        assert problem.loss().is_meta
