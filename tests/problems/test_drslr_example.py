import re

import numpy as np
import pytest
import scipy.sparse
from matplotlib.image import imread
from sklearn.datasets import dump_svmlight_file
from support.drslr_reference import robust_objective, small_data, solve_with_cvxpy
from support.scripts import load_script
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_sps.foundation import native
from torch_sps.problems import load_libsvm

example = load_script("examples/drslr.py")
pytestmark = pytest.mark.usefixtures("in_tmp_path")
X, Y = small_data()
X = X * [1, 30, 1, 0.2, 1, 1]
OPTIONS = {"delta": 0.1, "l1": 0.02}
FLAGS = ["--delta", 0.1, "--l1", 0.02]


@pytest.fixture
def small(tmp_path):
    dump_svmlight_file(scipy.sparse.csr_matrix(X), Y, str(tmp_path / "small"), zero_based=False)
    return tmp_path / "small"


@pytest.fixture(scope="module")
def optimum():
    return solve_with_cvxpy(X, Y, **OPTIONS)[0]


@pytest.fixture
def run(capsys):
    def output(*arguments):
        example.main([str(argument) for argument in arguments])
        return capsys.readouterr().out

    return output


def field(output, name):
    return float(re.search(rf"{name} +([-+.\de]+)", output)[1])


def test_sps_saves_a_sparse_feasible_optimum_in_the_files_units(run, small, optimum, tmp_path):
    saved = tmp_path / "model"
    output = run(small, *FLAGS, "--iterations", 800, "--test", small, "--save", saved)
    lam, beta = np.load(saved)["lam"], np.load(saved)["beta"]
    value = robust_objective(X, Y, lam, beta, **OPTIONS)
    assert value == pytest.approx(optimum, rel=1e-3)
    assert field(output, "robust objective") == pytest.approx(value, abs=1e-8)
    assert field(output, "test accuracy") == round(np.mean(np.sign(X @ beta) == Y), 4)
    assert field(output, "non-zero weights") == np.count_nonzero(beta) < 6
    assert np.linalg.norm(beta) <= lam / 2 * (1 + 1e-15)
    assert ("fused kernels" in output) == (native.why_missing("cpu") is None)
    assert imread(tmp_path / "out/drslr.png")[..., :3].std() > 0.05


@pytest.mark.parametrize("method", example.METHODS)
def test_every_method_gets_close_and_claims_no_more(run, small, optimum, method):
    output = run(small, *FLAGS, "--method", method, "--iterations", 300)
    gap = field(output, "robust objective") / optimum - 1
    assert gap < (1e-4 if method == "ps" else 0.1)
    assert "may be far" in output or gap <= 1.05 * field(output, "(?:within|up to)") + 1e-7


def test_an_unfinished_run_says_so(run, small):
    assert re.search(r"Not converged.*\n.*--method ps", run(small, "--iterations", 2))


def test_the_seed_fixes_the_run(run):
    first, again, other = (run("--iterations", 9, "--batch-size", 9, "--seed", s) for s in "112")
    assert first == again != other
    assert "569 samples" in first


def test_logdir(run, small, tmp_path):
    run(small, "--method", "ps", "--iterations", 60, "--logdir", tmp_path / "logs")
    tags = EventAccumulator(str(tmp_path / "logs")).Reload().Tags()["scalars"]
    assert {"objective", "residual/projective", "sparsity/solution"} <= set(tags)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        ("1 1:1\n-1 1:oops\n", "line 2"),
        ("1 1:1\n-1 1:inf\n", "line 2"),
        ("1 1:1\n1 1:2\n", "one class"),
        ("1 1:1\n-1 2000000000:2\n", "consecutively"),
    ],
)
def test_a_bad_file_gets_one_line(run, tmp_path, content, message):
    if content:
        (tmp_path / "bad").write_text(content)
    with pytest.raises(SystemExit, match=f"^error: .*bad.*{message}.*$"):
        run(tmp_path / "bad")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--delta", "nan"], "finite"),
        (["--l1", "-1"], "zero or more"),
        (["--method", "adam"], "invalid choice"),
        (["--save", "missing/model.npz"], "no folder"),
        (["--save", "."], "is a folder"),
        (["--save", "small"], "overwrite the data"),
    ],
)
def test_bad_flags_stop_before_training(run, small, capsys, flags, message):
    with pytest.raises(SystemExit, match="2"):
        run(small, *flags)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "best", "method", "tolerance"),
    [
        ("a9a", 0.37262873, "sps", 1e-3),
        ("a1a", 0.37237672, "ps", 1e-4),
        ("a9a", 0.37262873, "ps", 1e-4),
        ("higgs_sample.train", 0.66522837, "ps", 1e-4),
        ("mushrooms", 0.11459103, "ps", 1e-4),
        ("australian", 0.37850112, "ps", 1e-4),
    ],
)
def test_real_data_reaches_clarabels_optimum(
    run, data_file, tmp_path, name, best, method, tolerance
):
    output = run(data_file(name), "--method", method, "--save", tmp_path / "model.npz")
    data, model = load_libsvm(data_file(name)), np.load(tmp_path / "model.npz")
    value = robust_objective(data.features, data.labels, model["lam"], model["beta"])
    assert value == pytest.approx(best, rel=tolerance)
    assert "Converged" in output
