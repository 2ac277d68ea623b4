"""The optimizer that all step rules share."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._base import ROUNDING, TOLERANCE, SecondOrderOptimizer
from ._derivatives import ClosureObjective, FlatParameters, Objective, Point
from ._iteration import Iteration, Outcome
from ._progress import Progress
from ._solvers import NewtonSystem, SolverOptions

_FIELDS = frozenset(field.name for field in dataclasses.fields(Progress))


class NewtonMethod(SecondOrderOptimizer):
    """The base of the Newton methods, which all step by p = −(∇²f + λI)⁻¹g.

    One `step(closure)` is one iteration over the parameters of all groups. The closure returns
    the loss, and may call `zero_grad()` and `backward()` as one written for LBFGS does.

    Args:
        solver: "cholesky" or "strassen" on the dense Hessian; "cg", which falls back on MINRES,
            or "minres" on its products; or "auto", which chooses by cost.
        preconditioner: "jacobi" or "ssor", for the iterative solvers. SSOR needs the dense Hessian.
        tolerance_grad: The Euclidean norm of the gradient at which the run has converged.
        tolerance_solver: A fixed residual at which iterative solves stop. By default they are only
            as exact as the step needs.
        hessian: `hessian()` or `hessian(x)` returns the Hessian, dense or sparse, in place of
            autograd. x is the parameters that require a gradient, flattened and joined in order.
        hvp: `hvp(v)` or `hvp(x, v)` returns the Hessian times the flat vector v.
        process_group: The ranks over which the data is split. The objective is the average of
            their losses, and all of them continue from the first rank's parameters.
        shard_size: This rank's weight in that average. Give its number of samples when the losses
            are means over shards of unequal size.
    """

    _state_keys = _FIELDS

    def __init__(
        self,
        params: ParamsT,
        rule: dict[str, Any],
        *,
        solver: str = "auto",
        preconditioner: str | None = None,
        tolerance_grad: float = 1e-8,
        tolerance_solver: float | None = None,
        hessian: Callable[..., Any] | None = None,
        hvp: Callable[..., Any] | None = None,
        **options: Any,
    ) -> None:
        for name, function in (("hessian", hessian), ("hvp", hvp)):
            if function is not None and not callable(function):
                raise TypeError(f"{name}= takes a function, not {type(function).__name__}.")
        self._hessian, self._hvp = hessian, hvp
        shared = {
            "solver": solver,
            "preconditioner": preconditioner,
            "tolerance_grad": tolerance_grad,
            "tolerance_solver": tolerance_solver,
        }
        super().__init__(params, {**rule, **shared}, **options)

    def _reopen(self) -> None:
        last = self._progress()
        self._remember(vars(Progress(step=last.step, H=last.H, next_strength=last.next_strength)))

    def _objective(self, closure: Callable[[], Any], params: FlatParameters) -> ClosureObjective:
        return ClosureObjective(closure, params, self._hessian, self._hvp)

    def _step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        local = self._objective(closure, params)
        try:
            x, progress = self._ranks.run(
                local, params.start, lambda whole: self._iterate(whole, params, local.epsilon)
            )
        finally:
            local.close()
        if x is not params.start:
            params.commit(x)
        self._remember(vars(progress))
        return local.first_loss.new_tensor(progress.loss)

    def _advance(self, iteration: Iteration, progress: Progress) -> Outcome:
        """The step rule. It may keep what it needs for the next step in `progress`."""
        raise NotImplementedError

    def _descends(self) -> bool:
        """Whether the rule searches for a lower loss."""
        return False

    def _leaves_stationary_point(self, iteration: Iteration) -> bool:
        """Whether the rule takes a step although the gradient vanishes."""
        return False

    def _iterate(
        self, objective: Objective, params: FlatParameters, rounding: Callable[[], float]
    ) -> tuple[Tensor, Progress]:
        start = objective.expand(params.start)
        if not start.finite:
            raise FloatingPointError(
                f"At the current parameters the loss is {start.loss} and the gradient's norm is "
                f"{start.gradient_norm}. Nothing was changed. Start where both are finite."
            )
        progress, epsilon = self._progress(), rounding()
        stuck = self._descends() and progress.status == ROUNDING
        stuck = stuck and progress.is_where_it_ended(start)
        progress.begin(start, epsilon)
        system = NewtonSystem(objective, start.gradient, self._solver_options(progress))
        iteration = Iteration(objective, params, start, system, epsilon)
        stationary = start.gradient_norm <= self._option("tolerance_grad")
        if stationary and not self._leaves_stationary_point(iteration):
            progress.stop(TOLERANCE, start)
        elif not stuck:
            outcome = self._advance(iteration, progress)
            if self._descends():
                _check_bounded(outcome.point, start, params)
            progress.judge(iteration, outcome, descends=self._descends())
            progress.prefer_dense, progress.solver_iterations = system.dense, system.iterations
            return outcome.point.x, progress
        return start.x, progress

    def _solver_options(self, progress: Progress) -> SolverOptions:
        fixed = tolerance = self._option("tolerance_solver")
        if fixed is None:
            # Tightening as the gradient falls keeps convergence superlinear.
            fallen = progress.gradient_norm / (progress.largest_gradient_norm or 1.0)
            enough = min(self._option("tolerance_grad"), progress.gradient_norm) / 2
            tolerance = max(min(0.1, math.sqrt(fallen)) * progress.gradient_norm, enough)
        solver, preconditioner = self._option("solver"), self._option("preconditioner")
        return SolverOptions(
            solver, preconditioner, tolerance, fixed is None, progress.prefer_dense
        )

    def _progress(self) -> Progress:
        return Progress(**{key: value for key, value in self._recall().items() if key in _FIELDS})

    def _statistics(self) -> dict[str, float]:
        """Figures about the last step, for `torch_sps.monitor`. Empty before the first."""
        last = self._progress()
        if last.loss == math.inf:
            return {}
        return {
            "loss": last.loss,
            "gradient_norm": last.gradient_norm,
            **({"H": last.H} if "H" in self._option_names else {}),
            "lambda": last.shift,
            "trials": float(last.trials),
            "solver_iterations": float(last.solver_iterations),
        }


def _check_bounded(end: Point, start: Point, params: FlatParameters) -> None:
    largest = torch.finfo(params.dtype).max
    far = float(end.x.abs().max()) > max(largest**0.4, float(start.x.abs().max()))
    if end.loss < start.loss and (far or end.loss < -(largest**0.8)):
        raise FloatingPointError(
            f"The loss has fallen to {end.loss:.3g} and seems to have no minimum. This step was "
            "not taken. Check the sign of the loss, or add a penalty that bounds the parameters."
        )
