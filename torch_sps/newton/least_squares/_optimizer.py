"""The optimizer: its options, its state, and what it tells the user."""

import functools
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.endings import SOLVED, ConvergenceWarning, Status, warn
from torch_sps.foundation.options import flag, positive
from torch_sps.regularizers.groups import Regularizers

from .._base import NOISE, ROUNDING, RUNNING, STALLED, STATUSES, TOLERANCE
from .._derivatives import FlatParameters
from ..multipliers import RegularizedSteps
from ._covariance import covariance
from ._iteration import Options, iterate
from ._objective import SumOfSquares
from ._record import Record
from ._residuals import (
    ClosureResiduals,
    GatheredResiduals,
    Residuals,
    Space,
    count_fits,
    sum_of_squares,
    takes_argument,
)
from ._verdict import complaint

Answer = TypeVar("Answer")

_SOLVERS = ("auto", "cholesky", "cg")
#: In place of `_problem()`, while the state holds no record of a damped step.
_NONE = -1
_FIGURES = ("loss", "gradient_norm", "trials")


class GaussNewton(RegularizedSteps):
    """Minimizes a sum of squares ‖r‖², from a closure that returns the residuals r.

    It steps by p = −(JᵀJ + λD²)⁻¹Jᵀr, where J is the Jacobian of r and D a scale for each
    parameter, bends the step to follow the curvature of r, and raises λ until the loss falls.

    ```python
    optimizer = GaussNewton(model.parameters())
    while not optimizer.converged:
        optimizer.step(lambda: model(x) - y)
    ```

    The closure returns a tensor of any shape, real or complex, or a tuple, list or dict of them. It
    may call `torch.autograd.grad(..., create_graph=True)`. One that was written for LBFGS works if
    its loss is a plain `mse_loss`. `step` returns the sum of squares at its start.

    Args:
        params: The parameters, or groups of them.
        regularizers: Regularizer groups, whose penalties are added to ‖r‖². The closure is never
            called outside bounds.
        independent: Whether the first dimension of every parameter and residual numbers separate
            fits, each with its own damping and its own end: see `solved`. The only regularizers
            are then bounds. If the closure takes an argument, it is given the index of the fits
            that still need work, and returns their rows alone.
        solver: "cholesky" builds JᵀJ or JJᵀ, "cg" uses only products with J, and "auto" chooses by
            cost and memory.
        tolerance: A fit is solved when the part of r that a step could remove is at most this
            share of ‖r‖. It has no units.
        tolerance_grad: If given, a fit is also solved when the gradient of ‖r‖² is at most this
            long.
        process_group: The ranks over which the data is split. The residuals are those of all ranks
            together, and all continue from the first rank's parameters.
        **neutral: `lr`, which is ignored, and those of Adam's keywords that ask for nothing.
    """

    _state_keys = frozenset({"step", "status", "problem", "passes", "fits", "sizes", *_FIGURES})
    _last_closure: list[Callable[..., Any]]

    def __init__(
        self,
        params: ParamsT,
        regularizers: Regularizers | None = None,
        *,
        independent: bool = False,
        solver: str = "auto",
        tolerance: float = 1e-6,
        tolerance_grad: float | None = None,
        process_group: Any = None,
        **neutral: Any,
    ) -> None:
        if flag("independent", independent) and process_group is not None:
            raise ValueError(
                "Independent fits share nothing across ranks. Give each rank its own fits, and "
                "leave process_group out."
            )
        if "shard_size" in neutral:
            raise TypeError(
                "GaussNewton has no shard_size: it sums the squares of all ranks, so shards of "
                "unequal size need no weights."
            )
        options = {
            "independent": independent,
            "solver": solver,
            "tolerance": tolerance,
            "tolerance_grad": tolerance_grad,
        }
        super().__init__(
            params, options, regularizers=regularizers, process_group=process_group, **neutral
        )

    if TYPE_CHECKING:  # the closure may take the index of the fits

        def step(self, closure: Callable[..., Any] | None = None) -> Tensor: ...  # type: ignore[override]

    @property
    def statuses(self) -> list[Status]:
        """Each fit's `status`. That of the optimizer is the worst of them."""
        if not self.param_groups[0]["independent"] or not self._trained():
            return [self.status]
        return [STATUSES[code] for code in self._saved_record().status.int().tolist()]

    @property
    def solved(self) -> Tensor:
        """For each fit, whether it has ended at a solution."""
        flags = [status in SOLVED for status in self.statuses]
        return torch.tensor(flags, device=next(self._parameters()).device)

    @torch._disable_dynamo
    def covariance(
        self, closure: Callable[..., Any] | None = None, *, absolute_sigma: bool = False
    ) -> Tensor:
        """The covariance s²(JᵀJ)⁻¹ of the parameters as they are, as SciPy's `curve_fit` gives it.

        The square roots of its diagonal are the standard errors. Rows follow the parameters that
        require a gradient, flattened and joined in order. Bounds are ignored. A parameter that the
        data do not determine has infinite entries, and a fit whose residuals are not finite NaN.

        Args:
            closure: By default that of the last step.
            absolute_sigma: Whether the residuals are already divided by their true standard
                deviations, so that s² = 1. Otherwise s² = ‖r‖²/(m − n).

        Returns:
            A matrix (n, n), or with `independent=True` one for each fit, (fits, n, n).
        """
        if closure is None and not self._last_closure:
            raise RuntimeError(
                "This optimizer has taken no step since it was built or copied. Pass the closure: "
                "optimizer.covariance(lambda: model(x) - y)."
            )
        if not self._trained():
            raise RuntimeError("covariance() needs a parameter that requires a gradient.")
        with bookkeeping():
            params = FlatParameters(self._trained())
            space = self._space(params)
            if space is None:
                raise RuntimeError(
                    "A penalty or a constraint other than bounds biases the fit, so s²(JᵀJ)⁻¹ is "
                    "not its covariance. Resample the data to measure its spread."
                )
            result = self._consult(
                ClosureResiduals(closure or self._last_closure[0], space),
                params,
                lambda residuals: covariance(residuals, space, absolute_sigma),
            ).to(params.dtype)
        if not space.independent and not result.isfinite().all():
            warn(
                "The data do not determine every parameter, so part of the covariance is not "
                "finite. Remove the redundant parameters, or add data."
            )
        return result if space.independent else result[0]

    def _step(self, closure: Callable[..., Any], params: FlatParameters) -> Tensor:
        if self._regularizers:
            self._begin_step()
        space = self._space(params)
        if space is not None:
            loss = self._damped_step(closure, space)
        elif self.param_groups[0]["independent"]:
            raise ValueError(
                "With independent=True the regularizers must be bounds (Box, NonNegative). Write a "
                "squared penalty as further residuals, or leave independent=True out."
            )
        else:
            loss = self._regularized_step(closure, params)
            self._remember({"problem": _NONE, "loss": float(loss)})
        self._last_closure[:] = [closure]
        return loss

    def _damped_step(self, closure: Callable[..., Any], space: Space) -> Tensor:
        params, run, problem = space.params, self._recall(), self._problem(space)
        solver, tolerance, tolerance_grad = map(self._option, Options._fields[:3])
        options = Options(solver, tolerance, tolerance_grad, run.get("passes", 0))
        record, step = Record.fresh(space.start), run.get("step", 0) + 1
        if run.get("problem") == problem and all("fits" in self.state[p] for p in params.tensors):
            sizes = params.join([self.state[param].get("sizes") for param in params.tensors])
            record = Record.unpack(self.state[params.tensors[0]]["fits"], space.table(sizes))
        local = ClosureResiduals(closure, space)
        # The check takes a pass, so it is made ever less often.
        due = space.count > 1 and step in (1, 8, 64)
        check = local.check_independence if due else None
        result = self._consult(
            local, params, lambda residuals: iterate(residuals, space, record, options, check)
        )
        if self._regularizers:
            self._allocate(self._layout().slots)
        if not torch.equal(x := space.flat(result.x), params.start):
            params.commit(x)
        codes = result.record.status.unique().tolist()
        worst = next(c for c in (RUNNING, STALLED, NOISE, ROUNDING, TOLERANCE) if c in codes)
        status = RUNNING if self._regularizers and self._is_ramping() else worst
        figures = {name: getattr(result, name) for name in _FIGURES}
        passes = max(options.passes, result.passes)
        self._remember({"step": step, "status": status, "problem": problem, "passes": passes})
        self._remember({**figures, "fits": result.record.pack()})
        sizes = space.flat(result.record.sizes).nan_to_num()
        for param, own in zip(params.tensors, params.views(sizes), strict=True):
            self.state[param]["sizes"] = own.to(param.device, state_dtype(param), copy=True)
        if status in (STALLED, NOISE) and status != run.get("status"):
            warn(complaint(result.record), ConvergenceWarning)
        return params.start.new_tensor(result.loss)

    def _consult(
        self, local: ClosureResiduals, params: FlatParameters, work: Callable[[Residuals], Answer]
    ) -> Answer:
        """Do some work on the residuals of all ranks, and leave the parameters as they were."""
        try:
            return self._ranks.serve(
                local, params.start, lambda ask: work(GatheredResiduals(ask) if ask else local)
            )
        finally:
            local.close()

    def _space(self, params: FlatParameters) -> Space | None:
        """None if there are regularizers other than bounds."""
        bounds = self._bounds(params) if self._regularizers else None
        if self._regularizers and bounds is None:
            return None
        return Space(params, self.param_groups[0]["independent"], bounds)

    def _objective(self, closure: Callable[..., Any], params: FlatParameters) -> SumOfSquares:
        # The ranks' objectives are averaged, and this one is their sum.
        space = Space(params, False, params.bounds)
        return SumOfSquares(closure, space, self._ranks.count())

    def _problem(self, space: Space) -> int:
        """A number that changes with whatever, beside the closure, decides where a fit ends."""
        bounds = [float(bound.atan().sum().float()) for bound in space.bounds or ()]
        trained = [param.requires_grad for param in self._parameters()]
        tolerances = [self._option("tolerance"), self._option("tolerance_grad")]
        facts = (tuple(space.start.shape), space.params.epsilon, trained, tolerances, bounds)
        return zlib.crc32(repr(facts).encode())

    def _trained(self) -> list[Tensor]:
        return [p for p in self._parameters() if p.requires_grad and not is_lazy(p) and p.numel()]

    def _count_fits(self) -> int:
        trained = self._trained()
        return count_fits(trained) if self.param_groups[0]["independent"] and trained else 1

    def _fresh_record(self) -> Record:
        return Record.fresh(torch.zeros(self._count_fits(), 0, dtype=torch.float64, device="cpu"))

    def _saved_record(self) -> Record:
        fresh, saved = self._fresh_record(), self.state[self._trained()[0]].get("fits")
        return fresh if saved is None else Record.unpack(saved, fresh.sizes)

    def _reopen(self) -> None:
        super()._reopen()
        start = {"step": self._recall().get("step", 0), "problem": _NONE, "passes": 0}
        self._remember(
            {**start, **dict.fromkeys(_FIGURES, 0.0), "fits": self._fresh_record().pack()}
        )
        for param in self._parameters():
            if not is_lazy(param):
                self.state[param]["sizes"] = torch.zeros_like(param, dtype=state_dtype(param))

    def _check_options(self) -> None:
        group = self.param_groups[0]
        if group["solver"] not in _SOLVERS:
            raise ValueError(f"solver must be one of {_SOLVERS}, but is {group['solver']!r}.")
        if not positive("tolerance", group["tolerance"], or_zero=True) < 1:
            raise ValueError(f"tolerance is a share, below 1, but is {group['tolerance']!r}.")
        if group["independent"] and group["solver"] == "cg":
            raise ValueError('Independent fits are solved directly. Leave solver="cg" out.')
        super()._check_options()
        self._count_fits()

    def _final_loss(self, closure: Callable[..., Any]) -> float:
        if self.param_groups[0]["independent"] and takes_argument(
            closure
        ):  # which fits to evaluate
            first = self._trained()[0]
            closure = functools.partial(closure, torch.arange(len(first), device=first.device))
        return super()._final_loss(closure)

    def _loss_of(self, result: Any) -> Tensor:
        return sum_of_squares(result).detach()

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_last_closure": []}

    def _statistics(self) -> dict[str, float]:
        """Figures about the last step, for `torch_sps.monitor`. Empty before the first."""
        run = self._recall()
        if run.get("problem", _NONE) == _NONE:
            return {"loss": run["loss"]} if run.get("step") else {}
        damping = float(self._saved_record().damping.median())
        figures = {name: float(run[name]) for name in _FIGURES}
        return {**figures, "lambda": damping, "solved": float(self.solved.double().mean())}
