"""The two step-size schedules of the SPS paper. Step them after each `optimizer.step()`.

Each group's first `lr` is the paper's constant C. Stock schedulers work with SPS too, and cosine
decay is usually faster; these two are the ones with convergence proofs.
"""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_sps.foundation.checkpoint import FORMAT_VERSION, unwrapped
from torch_sps.foundation.options import positive
from torch_sps.sps import rho_key

__all__ = ["SPSDecay", "SPSFixed"]


class _PublishedSchedule(LRScheduler):
    """Sets the look-ahead step ρ beside the step α that `lr` holds."""

    _name: str

    def __init__(self, optimizer: Optimizer) -> None:
        groups = getattr(optimizer, "param_groups", None)
        if not groups or any("rho_lr" not in group for group in groups):
            raise TypeError(
                f"{type(self).__name__} schedules SPS, SPSAdam and DSEG; got "
                f"{type(optimizer).__name__}. Use one from torch.optim.lr_scheduler."
            )
        super().__init__(optimizer)

    def _steps(self, constant: float, first_rho: float) -> tuple[float, float]:
        """α and ρ for the coming call."""
        raise NotImplementedError

    def _steps_of(self, group: dict[str, Any]) -> tuple[float, float]:
        constant = float(group.setdefault("initial_lr", float(group["lr"])))
        first_rho = group.setdefault("initial_rho", group[rho_key(group)] or constant)
        return self._steps(constant, first_rho)

    def get_lr(self) -> list[float | Tensor]:
        return [self._steps_of(group)[0] for group in self.optimizer.param_groups]

    def _update_lr(self, epoch: int | None = None) -> None:
        super()._update_lr(epoch)
        for group in self.optimizer.param_groups:
            group["rho_lr"], group[rho_key(group)] = self._steps_of(group)

    def state_dict(self) -> dict[str, Any]:
        # Building a scheduler resets the groups, perhaps after the optimizer was loaded. Their
        # values are kept as they are, since another scheduler of a sequence may have set them.
        steps = [[float(g["lr"]), g[rho_key(g)], g["rho_lr"]] for g in self.optimizer.param_groups]
        marks = {"version": FORMAT_VERSION, "schedule": self._name, "steps": steps}
        return {**super().state_dict(), **marks}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint, or raise `ValueError` and change nothing."""
        own, groups = dict(state_dict), self.optimizer.param_groups
        version, name, steps = (own.pop(key, None) for key in ("version", "schedule", "steps"))
        fault = None
        if name != self._name:
            fault = f"it was saved by {name or 'another scheduler'}, not {self._name}"
        elif version > FORMAT_VERSION:
            fault = f"its format version {version} needs a newer torch_sps"
        elif len(steps) != len(groups):
            fault = f"it has {len(steps)} parameter groups, not {len(groups)}"
        if fault:
            raise ValueError(f"This checkpoint does not fit the schedule: {fault}.")
        super().load_state_dict(own)
        for group, (lr, rho, rho_lr) in zip(groups, steps, strict=True):
            lr = group["lr"].fill_(lr) if isinstance(group["lr"], Tensor) else lr
            group.update({"lr": lr, rho_key(group): rho, "rho_lr": rho_lr})


class SPSDecay(_PublishedSchedule):
    """α = C·k^−0.51 and ρ = C·k^−0.25 in iteration k, of two steps, or one under `single_call`.

    Under it the iterates converge almost surely. A `rho` given to the optimizer replaces C in ρ.
    """

    _name = "SPSDecay"

    def _steps(self, constant: float, first_rho: float) -> tuple[float, float]:
        k = (
            max(self.last_epoch, 0) // getattr(unwrapped(self.optimizer), "_calls_an_iteration", 2)
            + 1
        )
        return constant * k**-0.51, first_rho * k**-0.25


class SPSFixed(_PublishedSchedule):
    """ρ = min(K^−¼, 1/(2L)) and α = C·ρ², for a run of K iterations, which is 2K steps.

    Args:
        iterations: K.
        lipschitz: L, the Lipschitz constant of the gradient in the optimizer's metric, if known.
    """

    _name = "SPSFixed"

    def __init__(self, optimizer: Optimizer, iterations: int, lipschitz: float | None = None):
        if positive("iterations", iterations) < 1:
            raise ValueError(f"iterations must be at least 1; got {iterations!r}.")
        self._rho = float(iterations) ** -0.25
        if lipschitz is not None:
            self._rho = min(self._rho, 0.5 / positive("lipschitz", lipschitz))
        super().__init__(optimizer)

    def _steps(self, constant: float, first_rho: float) -> tuple[float, float]:
        return constant * self._rho**2, self._rho
