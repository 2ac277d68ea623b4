"""A `Lagrangian`'s state as one string, which travels in the optimizer's first parameter group.

As for the optimizers' signatures, that is the one place which every kind of checkpoint keeps.
"""

import base64
import dataclasses
import io
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torch_sps.foundation.checkpoint import FORMAT_VERSION
from torch_sps.lagrangian._estimate import Sample
from torch_sps.lagrangian._multipliers import Multipliers
from torch_sps.lagrangian._term import Term
from torch_sps.lagrangian._units import Measurement

#: The group's key. It is None except in a `state_dict()`.
KEY = "lagrangian"


class Seen(NamedTuple):
    """One term on one batch."""

    name: str
    sample: Sample
    measurement: Measurement | None


@dataclasses.dataclass
class Run:
    #: What this rank has seen since the last step, and what all have since the last update.
    local: list[Seen] = dataclasses.field(default_factory=list)
    pending: list[Seen] = dataclasses.field(default_factory=list)
    updates: int = 0
    peak_lr: float = 0.0


def dumps(terms: Mapping[str, Term], run: Run) -> str:
    state = {
        "version": FORMAT_VERSION,
        "terms": {name: term.describe() for name, term in terms.items()},
        "multipliers": {name: t.multipliers.save() for name, t in terms.items() if t.multipliers},
        "run": vars(run),
    }
    return json.dumps(state, default=_encoded)


def loads(text: str | None, terms: Mapping[str, Term]) -> tuple[dict[str, Multipliers], Run]:
    """A checkpoint with no Lagrangian starts one afresh. One with other terms is refused."""
    if text is None:
        return {}, Run()
    state = json.loads(text, object_hook=_decoded)
    if state["version"] > FORMAT_VERSION:
        raise ValueError(f"The checkpoint's format {state['version']} needs a newer torch_sps.")
    if state["terms"] != (ours := {name: term.describe() for name, term in terms.items()}):
        raise ValueError(
            f"This checkpoint has the terms {state['terms']}, not {ours}. Nothing was changed. To "
            f'start the multipliers afresh, first delete its ["param_groups"][0]["{KEY}"].'
        )
    run = Run(**state["run"])
    run.local, run.pending = ([_seen(*each) for each in part] for part in (run.local, run.pending))
    return {k: Multipliers.load(terms[k].op, held) for k, held in state["multipliers"].items()}, run


def _seen(name: str, sample: Any, measurement: Any) -> Seen:
    """JSON has made lists of the tuples, and strings of the keys."""
    values, counts, places, shape = sample
    if measurement is not None:
        loss, of_loss, of_values, entries = measurement
        measurement = Measurement(loss, of_loss, {int(k): v for k, v in of_values.items()}, entries)
    return Seen(name, Sample(values, counts, places, tuple(shape)), measurement)


def _encoded(array: np.ndarray) -> dict[str, str]:
    np.save(file := io.BytesIO(), array, allow_pickle=False)
    return {".npy": base64.b64encode(file.getvalue()).decode()}


def _decoded(entry: dict[str, Any]) -> Any:
    return np.load(io.BytesIO(base64.b64decode(entry[".npy"]))) if ".npy" in entry else entry
