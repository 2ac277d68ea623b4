"""The `Lagrangian`: it shapes each batch's gradient, and follows its optimizer's steps."""

import difflib
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torch_sps.foundation.checkpoint import state_dtype, unwrapped
from torch_sps.foundation.endings import ConvergenceWarning, NotFiniteError, warn
from torch_sps.foundation.ranks import gathered
from torch_sps.lagrangian import _saving as saving
from torch_sps.lagrangian._estimate import Estimate, Sample, pooled, read
from torch_sps.lagrangian._multipliers import Multipliers
from torch_sps.lagrangian._saving import Seen
from torch_sps.lagrangian._term import Term, measure, pull
from torch_sps.newton import SecondOrderOptimizer
from torch_sps.prox import Prox
from torch_sps.sps import SPS

#: A term that has had no value by this update has been forgotten.
_FORGOTTEN = 100


class Lagrangian:
    """Holds what a model computes to limits, or minimizes its worst case, with no rate to choose.

        game = Lagrangian(optimizer, gap=prox.Box(-0.03, 0.03))
        ...
        game(loss, gap=parity_gap(logits, group)).backward()
        optimizer.step()  # moves the multipliers too

    Each keyword names a *term*: a convex operator h on the expected value of a tensor that you
    compute on each batch. The model descends on loss + Σ ⟨y, value⟩, while each term's multipliers
    y ascend, once for each update that the optimizer makes, by all the values since the last one.
    Their state travels in the optimizer's `state_dict()`.

    Args:
        optimizer: Any `torch.optim.Optimizer`, or a trainer's wrapper around one.
        process_group: The ranks whose values are pooled at each step. By default that is all of
            them, if `torch.distributed` is running.
        **terms: An operator, or a dict with its `"prox"` and a linear `"map"` of the value.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        process_group: "dist.ProcessGroup | None" = None,
        **terms: Prox | Mapping[str, Any],
    ) -> None:
        self.optimizer = unwrapped(optimizer)
        if not isinstance(self.optimizer, Optimizer):
            raise TypeError(f"Lagrangian takes an optimizer first; got {type(optimizer).__name__}.")
        if not terms:
            raise TypeError(
                "Lagrangian needs a term, as in Lagrangian(optimizer, gap=prox.Box(...))."
            )
        hooks = self.optimizer._optimizer_step_post_hooks.values()
        if any(isinstance(getattr(hook, "__self__", None), Lagrangian) for hook in hooks):
            raise ValueError(
                "This optimizer already has a Lagrangian. Put all the terms in one, or build a new "
                "optimizer."
            )
        self._terms = {name: Term(name, given) for name, given in terms.items()}
        self._process_group = process_group
        #: For a tail of a batch's own samples: the latest weights and values.
        self._tails: dict[str, tuple[np.ndarray, Sample]] = {}
        self._said: set[str] = set()
        self._install()  # the optimizer may have been loaded already
        self._listen()

    @torch._disable_dynamo
    def __call__(self, loss: Tensor | None = None, /, **values: Tensor | Estimate) -> Tensor:
        """A scalar with the loss's value and the Lagrangian's gradient.

        With no loss, it has the value of the penalties, such as the weighted loss of the groups.
        A term can be left out of a call. A call without gradients changes nothing.
        """
        if loss is None and "loss" not in self._terms:
            loss = cast(Tensor | None, values.pop("loss", None))
        self._check_call(loss, values)
        given = {k: v if isinstance(v, Estimate) else Estimate(v) for k, v in values.items()}
        is_training = torch.is_grad_enabled() and any(
            getattr(each, "requires_grad", False)
            for each in (loss, *(estimate.value for estimate in given.values()))
        )
        if not is_training and loss is not None and not self._searches():
            return loss
        if loss is not None and not self._searches() and math.isnan(loss.item()):
            raise NotFiniteError(
                "The loss is NaN. Nothing was changed. Skip the batch, or lower lr."
            )

        samples = {name: read(name, estimate) for name, estimate in given.items()}
        fitted, tails, pulls = {}, {}, {}
        for name, sample in samples.items():
            term, estimate = self._terms[name], given[name]
            if term.is_of_the_batch(estimate):
                tails[name] = (weights := term.tail(sample)), sample
            else:
                fitted[name] = term.fitted(sample, estimate.value)
                weights = fitted[name].weights(sample)
            pulls[term] = pull(estimate.value, weights, sample)
        limits = [each for term, each in pulls.items() if term.op.is_constraint]
        penalties = [each for term, each in pulls.items() if not term.op.is_constraint]

        if is_training:
            objective = _total([*([] if loss is None else [loss]), *penalties])
            for name, held in fitted.items():
                self._terms[name].multipliers = held
                self._see(name, held, samples[name], given[name].value, objective)
            self._tails.update(tails)
        shown, hidden = (_total(penalties), limits) if loss is None else (loss, penalties + limits)
        if (rest := _total(hidden)) is None:
            assert shown is not None
            return shown
        # A line search needs the value that goes with the gradient.
        rest = rest if self._searches() else rest - rest.detach()
        return rest if shown is None else shown + rest

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """A copy of each term's multipliers: positive at an upper limit, negative at a lower."""
        return {name: self._entries(name)[0] for name in self._terms}

    @property
    def estimates(self) -> dict[str, Tensor]:
        """Each term's running mean over about 20 updates, after its map. It is NaN until seen."""
        return {name: self._entries(name)[1] for name in self._terms}

    def violation(self, name: str | None = None) -> float:
        """How far a term's estimate is from its set, or by default the farthest term's."""
        self._check_names([] if name is None else [name])
        terms = self._terms.values() if name is None else [self._terms[name]]
        return max((t.multipliers.violation() for t in terms if t.multipliers), default=0.0)

    def __repr__(self) -> str:
        terms = "".join(f", {name}={term.op!r}" for name, term in self._terms.items())
        return f"Lagrangian({type(self.optimizer).__name__}{terms})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._listen()  # a copied optimizer has no hooks

    def _entries(self, name: str) -> tuple[Tensor, Tensor]:
        if held := self._terms[name].multipliers:
            state, shape = held.state, held.operator.shape
            pair = state.multiplier, np.where(state.samples > 0, state.mean, math.nan)
        elif name in self._tails:
            weights, sample = self._tails[name]
            pair, shape = (weights, sample.values), sample.shape
        else:
            pair, shape = (np.zeros(1), np.full(1, math.nan)), ()
        dtype = state_dtype(self.optimizer.param_groups[0]["params"][0]).to_real()
        y, mean = (torch.tensor(each, dtype=dtype, device="cpu").view(shape) for each in pair)
        return y, mean

    def _check_names(self, names: Any) -> None:
        for name in names:
            if name not in self._terms:
                (close,) = difflib.get_close_matches(name, self._terms, n=1, cutoff=0)
                raise TypeError(f"{self!r} has no term {name!r}. Did you mean {close!r}?")

    def _check_call(self, loss: Any, values: Mapping[str, Any]) -> None:
        self._check_names(values)
        if loss is None and not values:
            raise TypeError(f"{self!r} needs a loss, or a value for one of its terms.")
        if loss is not None and not (isinstance(loss, Tensor) and loss.numel() == 1):
            kind = f"the shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise ValueError(
                f"The loss must be a tensor with one number; got {kind}. Take its mean, and pass "
                "the terms' values by name."
            )

    def _searches(self) -> bool:
        """Whether the optimizer compares the values that its closure returns."""
        optimizer = self.optimizer
        return isinstance(optimizer, SecondOrderOptimizer) or (
            isinstance(optimizer, LBFGS) and bool(optimizer.param_groups[0]["line_search_fn"])
        )

    def _see(
        self, name: str, held: Multipliers, sample: Sample, value: Tensor, objective: Tensor | None
    ) -> None:
        directions, measurement = held.directions(sample), None
        if directions and all(seen.name != name for seen in (*self._run.local, *self._run.pending)):
            entries = int(np.count_nonzero(sample.counts)) if len(held.units) == 1 else 1
            measurement = measure(objective, value, directions, entries)
        self._run.local.append(Seen(name, sample, measurement))

    # The optimizer's hooks.

    def _listen(self) -> None:
        self.optimizer.register_step_post_hook(self._after_step)
        self.optimizer.register_state_dict_post_hook(self._save, prepend=True)
        self.optimizer.register_load_state_dict_pre_hook(self._check_checkpoint)
        self.optimizer.register_load_state_dict_post_hook(self._install, prepend=True)

    @torch._disable_dynamo
    def _after_step(self, optimizer: Any, *_: Any) -> None:
        run = self._run
        everyone = gathered(run.local, self._process_group)
        run.pending, run.local = [seen for rank in (run.pending, *everyone) for seen in rank], []
        rates = (group.get("lr") for group in optimizer.param_groups)
        lr = sum(1.0 if rate is None else float(rate) for rate in rates)
        is_half = (
            isinstance(optimizer, SPS) and optimizer._steps_taken() % optimizer._calls_an_iteration
        )
        # A GradScaler leaves it to a fused optimizer to skip the step.
        if lr and not (is_half or getattr(optimizer, "found_inf", None)):
            self._update(lr)

    def _update(self, lr: float) -> None:
        by_term: dict[str, list[Seen]] = defaultdict(list)
        for seen in self._run.pending:
            by_term[seen.name].append(seen)
        self._run.pending, self._run.peak_lr = [], max(self._run.peak_lr, lr)
        self._run.updates += 1
        for name, batches in by_term.items():
            term = self._terms[name]
            for seen in batches:  # another rank may have met a higher index
                held = term.multipliers = term.fitted(seen.sample)
            measurements = [seen.measurement for seen in batches if seen.measurement]
            sample = pooled([seen.sample for seen in batches])
            if held.must_wait(sample):
                self._run.pending.append(Seen(name, sample, None))
                continue
            held.update(sample, measurements, lr / self._run.peak_lr)
            if held.is_out_of_reach():
                self._warn_once(
                    name,
                    f"The limit on {name} is not being met: its value is {held.violation():.3g} "
                    f"outside {term.op!r}, and no longer closing, though its multiplier is as "
                    "large as is useful. Loosen the limit, check that the limits can hold "
                    "together, and check that the value has a gradient.",
                )
        for name, term in self._terms.items() if self._run.updates == _FORGOTTEN else ():
            if term.multipliers is None and name not in self._tails:
                self._warn_once(
                    name, f"The term {name} has had no value. Call game(loss, {name}=...)."
                )

    def _warn_once(self, name: str, message: str) -> None:
        if name not in self._said:
            self._said.add(name)
            warn(message, ConvergenceWarning)

    def _save(self, _: Optimizer, saved: dict[str, Any]) -> None:
        saved["param_groups"][0][saving.KEY] = saving.dumps(self._terms, self._run)

    def _check_checkpoint(self, _: Optimizer, saved: dict[str, Any]) -> None:
        for group in saved.get("param_groups", [])[:1]:
            saving.loads(group.get(saving.KEY), self._terms)

    def _install(self, *_: Any) -> None:
        group = self.optimizer.param_groups[0]
        multipliers, self._run = saving.loads(group.get(saving.KEY), self._terms)
        for name, term in self._terms.items():
            term.multipliers = multipliers.get(name)
        group[saving.KEY] = None


def _total(parts: list[Tensor]) -> Tensor | None:
    return sum(parts[1:], parts[0]) if parts else None
