"""Robust logistic regression beside the ordinary kind, as ever more training labels are flipped.

Both choose their settings by cross-validation on the corrupted labels, and are scored on clean,
held-out ones. The data is scikit-learn's copy of the Wisconsin breast cancer set.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from common import count, make_parser, progress, save_figure, tensorboard
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_sps.estimators import RobustLogisticRegressionCV

FLIPPED = (0, 10, 20, 30, 40)  # per cent
MODELS: dict[str, Callable[[], Any]] = {
    "robust": RobustLogisticRegressionCV,
    "ridge, tuned": functools.partial(LogisticRegressionCV, scoring="neg_log_loss", max_iter=1000),
    "ridge, default": LogisticRegression,
}


def accuracies(rng: np.random.Generator) -> np.ndarray:
    """On one split, by the share that is flipped and by model."""
    parts = train_test_split(
        *load_breast_cancer(return_X_y=True), test_size=0.5, random_state=rng.integers(2**31)
    )
    train, test, labels, truth = parts
    scores = np.zeros((len(FLIPPED), len(MODELS)))
    for row, share in zip(scores, FLIPPED, strict=True):
        corrupted = np.where(
            rng.permutation(len(labels)) < share / 100 * len(labels), 1 - labels, labels
        )
        pipelines = (make_pipeline(StandardScaler(), model()) for model in MODELS.values())
        row[:] = [np.mean(each.fit(train, corrupted).predict(test) == truth) for each in pipelines]
    return scores


def draw(scores: np.ndarray) -> Figure:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, each in zip(MODELS, 100 * scores.T, strict=True):
        mean, error = each.mean(1), each.std(1) / np.sqrt(len(scores))
        axes.plot(FLIPPED, mean, marker="o", label=name)
        axes.fill_between(FLIPPED, mean - error, mean + error, alpha=0.15)
    axes.set(xlabel="training labels flipped, %", ylabel="held-out accuracy, %", xticks=FLIPPED)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> np.ndarray:
    parser = make_parser(__doc__)
    parser.add_argument("--splits", type=count, default=8, help="to average over (default: 8)")
    args = parser.parse_args(argv)
    rng = np.random.default_rng(args.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of LogisticRegressionCV's own defaults
        scores = np.stack([accuracies(rng) for _ in progress(range(args.splits), leave=False)])
    print("Held-out accuracy of logistic regression")
    print("labels flipped" + "".join(f"{name:>16}" for name in MODELS))
    with tensorboard(args.logdir) as writer:
        for share, means in zip(FLIPPED, scores.mean(0), strict=True):
            print(f"{share:>13}%" + "".join(f"{mean:>16.1%}" for mean in means))
            if writer:
                writer.add_scalars("accuracy", dict(zip(MODELS, means, strict=True)), share)
    save_figure(draw(scores), args.out / "flipped_labels.png")
    return scores.mean(0)


if __name__ == "__main__":
    main()
