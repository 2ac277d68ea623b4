"""Keeps a loop that repeats every two steps from landing in the same half each time.

Only the second gradient of an iteration moves the iterate. If odd and even steps see different
data, half of it is never fitted. The sign is a lasting difference between the halves' gradients.
A kink or a long look-ahead can cause one too, so it is put to a test: one gradient is dropped, and
if the difference then changes sign, it comes from the loop.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.endings import warn
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.sps._plain import Gradients

_ENTRIES = 16  # that are followed in each of the last two tensors
_SHORTEST, _LONGEST = 16, 1024  # iterations in a block. Blocks double, to find longer periods.
_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_UNANSWERED = 24  # first-half gradients of one tensor with no second-half one between


class Halves:
    """Compares the gradients of the two halves, and says which steps are to be dropped."""

    def __init__(self) -> None:
        self.load({})

    def load(self, saved: Mapping[str, Any]) -> None:
        #: "watching", "testing", and then "cleared" or, for good, "staggered".
        self.stage: str = saved.get("stage", "watching")
        #: Whether the coming step is to be dropped.
        self.rests: bool = saved.get("rests", False)
        self._absent: list[int] = saved.get("absent", [])
        self._unanswered: dict[int, int] = dict(saved.get("unanswered", ()))
        self._followed: list[int] = saved.get("followed", [])
        self._length: int = saved.get("length", _SHORTEST)
        self._pace: float = saved.get("pace", 1.0)  # the share of iterations that are followed
        self._count: int = saved.get("count", 0)
        # Over this block's iterations, by entry: Σ (g₁ − g₂), Σ (g₁ − g₂)² and Σ g₂.
        self._sums = np.array(saved.get("sums", np.zeros((3, 2 * _ENTRIES))))
        #: The mean of g₁ − g₂ in the previous block, if it stood out from the noise.
        self._before: list[float] | None = saved.get("before")
        #: The mean of ‖g₁ − g₂‖², and ‖mean g₂‖², over the first two iterations.
        self._at_start: list[float] = saved.get("at_start", [0.0, 0.0])
        # Samples stay on their device until a block ends. There are two to a step.
        self._samples: list[Any] = saved.get("open", [])
        self._places: dict[Any, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.save()

    __setstate__ = load

    def save(self) -> dict[str, Any]:
        self._add_up()
        saved: dict[str, Any] = {"stage": self.stage, "rests": self.rests, "absent": self._absent}
        saved["unanswered"] = list(self._unanswered.items())
        if self.stage in ("watching", "testing"):
            saved |= {"followed": self._followed, "length": self._length, "count": self._count}
            saved |= {"at_start": self._at_start, "before": self._before, "pace": self._pace}
            saved |= {"sums": self._sums.tolist(), "open": _read(self._samples).tolist()}
        return saved

    def see(
        self, layout: Layout, gradients: Gradients, absent: list[Slot], step: int, beta: float
    ) -> None:
        """Take note of the step that has just been taken, counting from 1.

        `absent` had no gradient. Momentum mixes the halves, the more so the higher its `beta`.
        """
        if self.stage == "staggered":
            # Iteration k starts at call ⌊k√5⌋. An irrational pace keeps time with no period.
            k = step // 2
            self.rests = step % 2 == 0 and math.isqrt(5 * (k + 1) ** 2) - math.isqrt(5 * k**2) > 2
        elif step % 2:
            self._absent = [slot.position for slot in absent]
        elif (absent or self._unanswered) and self._is_one_sided(absent):
            self._stagger("a parameter gets its gradients on odd steps only")
        # Any share of the iterations will do, if it is picked at an irrational pace.
        if self.stage in ("watching", "testing") and (step - 1) // 2 * _GOLDEN % 1 < self._pace:
            self._follow(layout.slots, gradients, step, beta)

    def _follow(self, slots: list[Slot], gradients: Gradients, step: int, beta: float) -> None:
        samples = self._samples
        if step % 2:
            del samples[len(samples) // 4 * 4 :]  # of an iteration that was abandoned
            if not self._followed:
                present = [slot.position for slot, grad in gradients.items() if grad is not None]
                self._followed = (present[-1:] + present)[-2:]
        if not self._followed or not (step % 2 or len(samples) % 4):
            return
        one, other = slots[self._followed[0] % len(slots)], slots[self._followed[1] % len(slots)]
        sample = self._sample(gradients[one])
        samples += sample, (sample if other is one else self._sample(gradients[other]))
        if step % 2 == 0:
            self._count += 1
            if self._count == self._length:
                self._end_block([one, other], (1 - beta) / (1 + beta))
            elif self._count % 64 == 2:
                self._add_up()
                if self._count == 2 and not any(self._at_start):
                    _, squares, second = self._sums.tolist()
                    self._at_start = [sum(squares) / 2, sum(g * g for g in second) / 4]

    def _is_one_sided(self, absent: list[Slot]) -> bool:
        """Given who had no gradient in a second half, whether someone has had only first ones."""
        earlier, counts = set(self._absent), self._unanswered
        places = (slot.position for slot in absent)
        self._unanswered = {k: n for k in places if (n := counts.get(k, 0) + (k not in earlier))}
        return max(self._unanswered.values(), default=0) >= _MOST_UNANSWERED

    def _sample(self, grad: Tensor | None) -> Tensor | list[float]:
        if grad is None or not (size := grad.numel()) or grad.is_meta:
            return [0.0] * _ENTRIES
        if (key := (size, grad.device)) not in self._places:
            places = [int(k * _GOLDEN % 1 * size) for k in range(_ENTRIES)]
            self._places[key] = torch.tensor(places, device=grad.device)
        sample = grad.take(self._places[key])
        return sample.tolist() if grad.is_cpu else sample

    def _add_up(self) -> None:
        whole = len(self._samples) // 4 * 4
        first, second = _read(self._samples[:whole]).reshape(-1, 2, 2 * _ENTRIES).swapaxes(0, 1)
        del self._samples[:whole]
        with np.errstate(all="ignore"):
            terms = np.stack([first - second, (first - second) ** 2, second], axis=1)
            # One after the other, so that a checkpoint on the way changes no bit.
            self._sums = np.cumsum([self._sums, *terms], axis=0)[-1]

    @np.errstate(all="ignore")
    def _end_block(self, slots: list[Slot], weight: float) -> None:
        self._add_up()
        difference, squares, second = self._sums / self._count
        size, before = difference @ difference, np.array(self._before or 0 * difference)
        share = size / squares.sum()  # of the difference that is steady
        self._before = difference.tolist() if share * self._count > 8 else None
        self._sums, self._count = np.zeros_like(self._sums), 0
        if self.stage == "testing":
            self.stage = "cleared"
            if _on_any_rank(difference @ before < -0.25 * (before @ before), slots):
                self._stagger("odd and even steps see different data")
            return
        first_difference, first_gradient = self._at_start
        is_stuck = (
            size > 3 * self._imbalance(second, slots)  # or the iterate is merely on its way
            and size > 1e-8 * first_gradient  # or it has arrived, and this is rounding
        )
        has_hint = _on_any_rank(is_stuck and share * self._length > 2, slots)
        self._pace = 1.0 if has_hint or self._length < 64 else 1 / 8
        lasts = (
            is_stuck
            and self._before is not None
            and share * weight > 0.015
            and np.square(difference - before).sum() < 0.4 * min(size, before @ before)
        )
        # The data differs from the first step on, while kinks and sharp valleys come later.
        if _on_any_rank(lasts and size < 2 * first_difference, slots):
            self.stage, self.rests = "testing", True
            self._length = max(self._length // 2, _SHORTEST)
        elif _on_any_rank(lasts and size > first_difference + first_gradient, slots):
            self.stage = "cleared"
            warn(
                "The gradient at the iterate has grown far beyond that at the look-ahead point, so "
                "the weights after even steps are poor. The look-ahead is too long: lower rho or "
                "lr. If the loop has begun to alternate two losses, add them up before one step(), "
                "or use SPS(single_call=True)."
            )
        elif self._length == _LONGEST:
            self.stage = "cleared"
        else:
            self._length *= 2
            if not _on_any_rank(squares.sum() > 0, slots):
                self._followed = []

    def _imbalance(self, gradient: np.ndarray, slots: list[Slot]) -> float:
        """The squared norm of what the regularizers leave of the gradient, to ascend or descend."""
        duals = ([self._sample(shards.local(s.state.get(key))) for key in s.terms] for s in slots)
        held = np.concatenate([_read(samples).sum(0) for samples in duals])
        return min(np.square(gradient + sign * held).sum() for sign in (-1, 0, 1))

    def _stagger(self, symptom: str) -> None:
        self.load({"stage": "staggered"})
        warn(
            f"The training loop repeats every two steps: {symptom}. Only every second gradient "
            "moves the iterate, so the run so far is biased. From now on one gradient in nine is "
            "dropped, to mix the two. To avoid that, shuffle the batches, add up alternating "
            "losses before one step(), or use SPS(single_call=True) or ProxAdamW."
        )


def _read(samples: list[Any]) -> np.ndarray:
    """The samples as rows, with one transfer from each device."""
    rows = list(samples)
    for device in {sample.device for sample in samples if isinstance(sample, Tensor)}:
        places = [k for k, s in enumerate(samples) if isinstance(s, Tensor) and s.device == device]
        for k, row in zip(places, torch.stack([samples[k] for k in places]).tolist(), strict=True):
            rows[k] = row
    return np.array(rows, dtype=float).reshape(-1, _ENTRIES)


def _on_any_rank(verdict: Any, slots: list[Slot]) -> bool:
    for slot in slots:
        if shards.is_sharded(slot.param):
            return bool(
                shards.reduce(torch.tensor(float(verdict), device="cpu"), slot.param, "max")
            )
    return bool(verdict)
