"""RobustLogisticRegressionCV beside cross-validated ridge and lasso logistic regression.

    python benchmarks/drslr/drslr_robustness.py FILE... [--times]

Each of five seeds draws 400 training rows, standardizes the features by them, and tests on up to
5,000 others. Every model has ten settings and five folds, and chooses by log-loss. "Flipped" turns
a fifth of the training labels. "Shifted" adds to each test feature a constant and a noise, each
with a deviation of 0.5.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

from torch_sps.estimators import RobustLogisticRegression, RobustLogisticRegressionCV
from torch_sps.problems import load_libsvm

SEEDS, TRAINING_ROWS, TEST_ROWS, FLIPPED, SHIFT = range(5), 400, 5000, 0.2, 0.5
MODELS: dict[str, Callable[[], Any]] = {
    "robust": RobustLogisticRegressionCV,
    "ridge": lambda: LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000),
    # Beyond these, a lasso on standardized features is all zeros, or has no penalty to speak of.
    "lasso": lambda: LogisticRegressionCV(
        Cs=np.geomspace(0.01, 10, 10),
        l1_ratios=[1],
        solver="liblinear",
        intercept_scaling=10,
        random_state=0,
        scoring="neg_log_loss",
    ),
}
CONDITIONS = ("clean", "flipped", "shifted")


def scores(features: Any, labels: np.ndarray, seed: int) -> np.ndarray:
    """Accuracy in per cent, log-loss and non-zeros, by condition and by model."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(labels))[: TRAINING_ROWS + TEST_ROWS]
    x, y = features[rows], labels[rows]
    x = x if isinstance(x, np.ndarray) else x.toarray()
    train, test = np.split(StandardScaler().fit(x[:TRAINING_ROWS]).transform(x), [TRAINING_ROWS])
    given, truth = np.split(np.where(y > 0, 1, -1), [TRAINING_ROWS])
    flipped = np.where(rng.permutation(TRAINING_ROWS) < FLIPPED * TRAINING_ROWS, -given, given)
    shifted = test + SHIFT * (rng.standard_normal(test.shape[1]) + rng.standard_normal(test.shape))

    def measure(model: Any, x: np.ndarray) -> list[float]:
        loss = log_loss(truth, model.predict_proba(x))
        return [100 * np.mean(model.predict(x) == truth), loss, (model.coef_ != 0).sum()]

    found = []
    for build in MODELS.values():
        clean, noisy = build().fit(train, given), build().fit(train, flipped)
        found.append([measure(clean, test), measure(noisy, test), measure(clean, shifted)])
    return np.swapaxes(found, 0, 1)


def times(features: Any, labels: np.ndarray) -> str:
    """On all the data as it is stored, with default options."""
    seconds, models = [], [RobustLogisticRegression(), RobustLogisticRegressionCV()]
    for model in (*models, LogisticRegressionCV()):
        began = time.perf_counter()
        model.fit(features, labels)
        seconds.append(time.perf_counter() - began)
    one, ours, theirs = seconds
    return f"{one:.2f} | {models[0].gap_:.0e} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path, help="LIBSVM files, beside breast cancer")
    parser.add_argument("--times", action="store_true", help="time whole fits instead")
    args = parser.parse_args(argv)
    warnings.filterwarnings("ignore", module="sklearn")
    loaded = ((path.name, load_libsvm(path)) for path in args.files)
    sets = ((name, (data.features, data.labels)) for name, data in loaded)
    if args.times:
        print(
            "| data | one fit, s | its gap | cross-validated, s | LogisticRegressionCV, s | ratio |"
        )
    else:
        print(f"| data | condition | {' | '.join(MODELS)} |")
    for name, data in itertools.chain(
        [("breast cancer", load_breast_cancer(return_X_y=True))], sets
    ):
        if args.times:
            print(f"| {name} | {times(*data)} |", flush=True)
            continue
        means = np.mean([scores(data[0], data[1], seed) for seed in SEEDS], 0)
        for condition, row in zip(CONDITIONS, means, strict=True):
            cells = (f"{accuracy:.1f}, {loss:.2f}, {count:.0f}" for accuracy, loss, count in row)
            print(f"| {name} | {condition} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
