"""The optimizer: its options, its state, and what it tells the user."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torch_sps.foundation.checkpoint import add_notes, state_dtype
from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.endings import SOLVED, ConvergenceWarning, Status, warn
from torch_sps.foundation.options import flag, positive
from torch_sps.foundation.precision import without_tf32
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.residuals import (
    LOSSES,
    ClosureResiduals,
    GatheredResiduals,
    Loss,
    Residuals,
    Space,
    count_fits,
    sum_of_squares,
)
from torch_sps.proximal_newton import ProximalOptimizer
from torch_sps.regularizers.groups import Regularizers
from torch_sps.run.certificates import refuse_crossed_bounds
from torch_sps.run.record import NOISE, RUNNING, STALLED, STATUSES, Record

from ._checkpoints import LATER_OPTIONS, add_later_options, notes_from_format_2
from ._covariance import covariance
from ._ending import complaint
from ._iteration import iterate
from ._linearization import Options
from ._objective import SumOfSquares
from ._state import State

Answer = TypeVar("Answer")

_SOLVERS = ("auto", "cholesky", "cg")
#: The steps at which fits are checked for independence. That takes a pass, so it is ever rarer.
_INSPECTED = (1, 8, 64)
_FIGURES = ("loss", "gradient_norm", "trials")


class GaussNewton(ProximalOptimizer):
    """Minimizes a sum of squares ‖r‖², from a closure that returns the residuals r.

    It steps by p = −(JᵀJ + λD²)⁻¹Jᵀr, where J is the Jacobian of r and D a scale for each
    parameter, bends the step to follow the curvature of r, and raises λ until the loss falls.

    ```python
    optimizer = GaussNewton(model.parameters())
    result = optimizer.solve(lambda: model(x) - y)
    ```

    The closure returns a tensor of any shape, real or complex, or a tuple, list or dict of them. It
    may call `torch.autograd.grad(..., create_graph=True)`. One that was written for LBFGS works if
    its loss is a plain `mse_loss`. `step` returns the sum of squares at its start.

    Args:
        params: The parameters, or groups of them.
        regularizers: Regularizer groups, whose penalties are added to ‖r‖². The closure is never
            called outside bounds.
        loss: What counts in place of each r², as in SciPy's `least_squares`: "linear", or one of
            "soft_l1", "huber", "cauchy" and "arctan", which give outliers ever less weight.
        loss_scale: The size of a residual from which it counts as an outlier: SciPy's `f_scale`.
        independent: Whether the first dimension of every parameter and residual numbers separate
            fits, each with its own damping and its own end: see `solved`. The only regularizers
            are then bounds. If the closure takes an argument, it is given the index of the fits
            that still need work, and returns their rows alone.
        solver: "cholesky" factorizes JᵀJ or JJᵀ, sparsely if J is sparse. "cg" uses only products
            with J, and "auto" chooses by cost and memory.
        tolerance: A fit is solved when the part of r that a step could remove is at most this
            share of ‖r‖. It has no units.
        tolerance_grad: If given, a fit is also solved when the gradient of ‖r‖² is at most this
            long.
        process_group: The ranks over which the data is split. The residuals are those of all ranks
            together, and all continue from the first rank's parameters.
        **neutral: `lr`, which is ignored, and those of Adam's keywords that ask for nothing.
    """

    _state_keys = frozenset({"step", "status", "passes", "sizes", *_FIGURES})
    _last_closure: list[Callable[..., Any]]

    def __init__(
        self,
        params: ParamsT,
        regularizers: Regularizers | None = None,
        *,
        loss: str = "linear",
        loss_scale: float = 1.0,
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
            "loss": loss,
            "loss_scale": loss_scale,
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
        codes = np.ravel(self._load_record().status).tolist()
        return [
            STATUSES[code] for code in (codes if len(codes) > 1 else codes * self._count_fits())
        ]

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
        require a gradient, flattened and joined in order, with two for a complex entry. A parameter
        that equal bounds fix has zeros, and other bounds are ignored. One that the data do not
        determine has infinite entries, and a fit whose residuals are not finite NaN. A sparse fit
        resolves only half of J's digits. A robust `loss` gives Huber's estimate.

        Args:
            closure: By default that of the last step.
            absolute_sigma: Whether the residuals are already divided by their true standard
                deviations, so that s² = 1. Otherwise s² = ‖r‖²/(m − n), where m leaves out masked
                points and n counts what the data determine.

        Returns:
            A matrix (n, n), or with `independent=True` one for each fit, (fits, n, n). It has the
            parameters' dtype, or float64 if that cannot hold the variances.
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
                lambda whole: covariance(
                    whole, space, self._loss(), absolute_sigma, self._patterns
                ),
            )
            variances, limits = (
                result.diagonal(dim1=1, dim2=2).nan_to_num(0, 0),
                torch.finfo(params.dtype),
            )
            if (((variances >= limits.tiny) | (variances == 0)) & (variances <= limits.max)).all():
                result = result.to(params.dtype)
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
            loss = self._proximal_step(closure, params)
            self._save(self._record, loss=float(loss))
        self._last_closure[:] = [closure]
        return loss

    def _damped_step(self, closure: Callable[..., Any], space: Space) -> Tensor:
        params, run, record = space.params, self._recall(), self._load_record()
        solver, tolerance, tolerance_grad = map(self._option, Options._fields[:3])
        options, step = (
            Options(solver, tolerance, tolerance_grad, run.get("passes", 0), self._patterns),
            run.get("step", 0) + 1,
        )
        bounds = [float(bound.atan().sum().float()) for bound in space.bounds or ()]
        problem = self._options_checksum(params, bounds)
        sizes = space.table(params.join([self.state[p].get("sizes") for p in params.tensors]))
        known = self._noted
        if not run or record.options not in (0, problem) or np.size(record.status) != space.count:
            record, sizes, known = Record(np.full(space.count, RUNNING)), 0 * sizes, {}
        state, record.options, local = (
            State.of(sizes, known),
            problem,
            ClosureResiduals(closure, space, self._loss()),
        )
        inspect = local.check_independence if space.count > 1 and step in _INSPECTED else None
        result = self._consult(
            local, params, lambda whole: iterate(whole, space, state, record, options, inspect)
        )
        if self._regularizers:
            self._allocate(self._layout().slots)
        if not torch.equal(x := space.flat(result.x), params.start):
            params.commit(x)
        if self._regularizers and self._is_ramping():
            result.record.reopen()
        kept = {name: getattr(result, name) for name in _FIGURES} | {"step": step}
        fits = dict(vars(result.state))
        sizes = space.flat(fits.pop("sizes")).nan_to_num()
        self._save(result.record, **kept, passes=max(options.passes, result.passes))
        self._keep(_noted=fits)
        for param, own in zip(params.tensors, params.views(sizes), strict=True):
            self.state[param]["sizes"] = own.to(param.device, state_dtype(param), copy=True)
        status = self._recall()["status"]
        if status in (STALLED, NOISE) and status != run.get("status"):
            warn(complaint(result.record, result.state.cause), ConvergenceWarning)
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
        terms = self._read_terms(params).terms if self._regularizers else None
        if terms and not all(block.is_bound for block in terms.blocks):
            return None
        bounds = terms.bounds(params.dtype) if terms else None
        if terms and bounds:
            refuse_crossed_bounds(terms, *bounds)
        return Space(params, self.param_groups[0]["independent"], bounds)

    def _objective(self, closure: Callable[..., Any], params: FlatParameters) -> SumOfSquares:
        # The ranks' objectives are averaged, and this one is their sum.
        space = Space(params, False, params.bounds)
        return SumOfSquares(closure, space, self._loss(), self._ranks.count())

    def _loss(self) -> Loss:
        return Loss(self._option("loss"), self._option("loss_scale"))

    def _trained(self) -> list[Tensor]:
        return [p for p in self._parameters() if p.requires_grad and not is_lazy(p) and p.numel()]

    def _count_fits(self) -> int:
        trained = self._trained()
        return count_fits(trained) if self.param_groups[0]["independent"] and trained else 1

    def _reopen(self) -> None:
        super()._reopen()
        self._save(Record(), passes=0, **dict.fromkeys(_FIGURES, 0.0))
        self._keep(_noted={})
        for param in self._parameters():
            if not is_lazy(param):
                self.state[param]["sizes"] = torch.zeros_like(param, dtype=state_dtype(param))

    def _migrate(self, saved: dict[str, Any], version: int) -> None:
        super()._migrate(saved, version)
        add_notes(saved, notes_from_format_2(saved["state"].values()))
        add_later_options(saved["param_groups"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        add_later_options([self.defaults, *self.param_groups])
        self._option_names = tuple(dict.fromkeys((*self._option_names, *LATER_OPTIONS)))
        if notes := notes_from_format_2(self._param_states()):
            self._keep(_noted=notes["progress"], _record=Record(**notes["record"]))

    def _check_options(self) -> None:
        group = self.param_groups[0]
        if group["solver"] not in _SOLVERS:
            raise ValueError(f"solver must be one of {_SOLVERS}, but is {group['solver']!r}.")
        if group["loss"] not in LOSSES:
            raise ValueError(f"loss must be one of {LOSSES}, but is {group['loss']!r}.")
        positive("loss_scale", group["loss_scale"])
        if not positive("tolerance", group["tolerance"], or_zero=True) < 1:
            raise ValueError(f"tolerance is a share, below 1, but is {group['tolerance']!r}.")
        if group["independent"] and group["solver"] == "cg":
            raise ValueError('Independent fits are solved directly. Leave solver="cg" out.')
        super()._check_options()
        self._count_fits()

    def _final_loss(self, closure: Callable[..., Any]) -> float:
        if self.param_groups[0]["independent"] and self._trained():  # of the fits that are finite
            space = Space(FlatParameters(self._trained()), independent=True)
            with without_tf32():
                values = ClosureResiduals(closure, space, self._loss()).evaluate(
                    space.start, space.every_fit
                )
            return float(values.square().sum(1).nan_to_num(0, 0).sum())
        return super()._final_loss(closure)

    def _loss_of(self, result: Any) -> Tensor:
        return sum_of_squares(result, self._loss()).detach()

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_last_closure": []}

    def _statistics(self) -> dict[str, float]:
        """Figures about the last step, for `torch_sps.monitor`. Empty before the first."""
        run = self._recall()
        if "damping" not in self._noted:
            return {"loss": run["loss"]} if run.get("step") else {}
        damping = float(torch.as_tensor(self._noted["damping"], dtype=torch.float64).median())
        figures = {name: float(run[name]) for name in _FIGURES}
        return {**figures, "lambda": damping, "solved": float(self.solved.double().mean())}
