"""A `Lagrangian`'s state as one string, which travels in the optimizer's first parameter group.

As for the optimizers' signatures, that is the one place which every kind of checkpoint keeps.
"""

import base64
import io
import json
from typing import Any

import numpy as np

#: The group's key. It is None except in a `state_dict()`.
KEY = "lagrangian"


def dumps(state: dict[str, Any]) -> str:
    return json.dumps(state, default=_encoded)


def loads(text: str) -> dict[str, Any]:
    return json.loads(text, object_hook=_decoded)


def _encoded(array: np.ndarray) -> dict[str, str]:
    np.save(file := io.BytesIO(), array, allow_pickle=False)
    return {".npy": base64.b64encode(file.getvalue()).decode()}


def _decoded(entry: dict[str, Any]) -> Any:
    return np.load(io.BytesIO(base64.b64decode(entry[".npy"]))) if ".npy" in entry else entry
