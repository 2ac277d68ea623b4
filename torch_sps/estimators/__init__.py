"""Classifiers for scikit-learn. They need the extra `sklearn`."""

try:
    from sklearn.utils.validation import validate_data as _validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        'torch_sps.estimators needs scikit-learn 1.6 or later: pip install "torch-sps[sklearn]"'
    ) from error

from torch_sps.estimators._classifier import RobustLogisticRegression
from torch_sps.estimators._selection import RobustLogisticRegressionCV

__all__ = ["RobustLogisticRegression", "RobustLogisticRegressionCV"]
