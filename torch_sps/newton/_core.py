"""The optimizer that all step rules share."""

import math
import zlib
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation.checkpoint import unwrapped
from torch_sps.foundation.endings import ConvergenceWarning, NotFiniteError, UnboundedError, warn

from ._base import RUNNING, TOLERANCE, SecondOrderOptimizer
from ._derivatives import ClosureObjective, FlatParameters, Objective, Point, Rescaled
from ._derivatives.units import AS_GIVEN, BY_CURVATURE, BY_SIZE, by_curvature, by_size
from ._iteration import Iteration, Outcome
from ._progress import NOTED, STATE_KEYS, Progress
from ._solvers import Bowl, NewtonSystem, SolverOptions
from ._verdict import CLEAR, Judge


class NewtonMethod(SecondOrderOptimizer):
    """The base of the Newton methods, which all step by p = −(∇²f + λI)⁻¹g.

    One `step(closure)` is one iteration over the parameters of all groups. The closure returns
    the loss, and may call `zero_grad()` and `backward()` as one written for LBFGS does.

    Args:
        solver: "cholesky" or "strassen" on the dense Hessian; "cg", which falls back on MINRES,
            or "minres" on its products; or "auto", which chooses by cost.
        preconditioner: "jacobi" or "ssor", for the iterative solvers. SSOR needs the dense Hessian.
        tolerance_grad: The Euclidean norm of the gradient at which the run has converged. The
            default test is free of units instead: Newton's step would lower the loss by less than
            1e-16 of it, and the loss curves down in no direction.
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

    _state_keys = STATE_KEYS
    #: The fields of `Progress` that are kept in a checkpoint's notes.
    _noted: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        params: ParamsT,
        rule: dict[str, Any],
        *,
        solver: str = "auto",
        preconditioner: str | None = None,
        tolerance_grad: float | None = None,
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

    def _advance(self, iteration: Iteration, progress: Progress) -> Outcome:
        """The step rule. It may keep what it needs for the next step in `progress`."""
        raise NotImplementedError

    def _descends(self) -> bool:
        """Whether the rule searches for a lower loss."""
        return False

    def _adapts_units(self) -> bool:
        """Whether a run that stalls may go on with λ in other units."""
        return False

    def _first_scaling(self) -> int:
        return AS_GIVEN

    def _opens(self, local: ClosureObjective, progress: Progress) -> bool:
        """Whether this step is one that does without the Hessian."""
        return False

    def _leaves_stationary_point(self, iteration: Iteration) -> bool:
        """Whether the rule takes a step although the gradient vanishes."""
        return False

    def _objective(self, closure: Callable[[], Any], params: FlatParameters) -> ClosureObjective:
        return ClosureObjective(closure, params, self._hessian, self._hvp)

    def _step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        local, last = self._objective(closure, params), self._progress()
        local.thrifty = last.scaling == BY_SIZE  # after a stall, only the best Hessian will do
        try:
            x, (progress, warning) = self._ranks.run(
                local, params.start, lambda whole: self._iterate(whole, local, params, last)
            )
        finally:
            local.close()
        if x is not params.start:
            params.commit(x)
        self._store(progress)
        if warning:
            warn(f"{type(self).__name__} {warning}", ConvergenceWarning)
        return local.first_loss.new_tensor(progress.loss)

    def _iterate(
        self, whole: Objective, local: ClosureObjective, params: FlatParameters, progress: Progress
    ) -> tuple[Tensor, tuple[Progress, str | None]]:
        """The next point, the new state, and a warning if the run has just ended short."""
        start = whole.expand(params.start)
        if not start.finite:
            raise NotFiniteError(
                f"At the current parameters the loss is {start.loss} and the gradient's norm is "
                f"{start.gradient_norm}. Nothing was changed. Start where both are finite."
            )
        options = self._options_checksum(params)
        ended = progress.verdict != RUNNING
        changed = progress.begin(start, local.epsilon())
        if ended and not changed and options == progress.options:
            progress.status = progress.verdict
            return start.x, (progress, None)
        if (ended or changed) and progress.scaling == BY_CURVATURE:
            progress.scaling, progress.next_strength = self._first_scaling(), 0.0
        if ended:
            progress.forget_records(start)
        progress.options = options

        objective = self._rescaled(whole, local, params, start, progress)
        inside = objective.start
        system = NewtonSystem(objective, inside.gradient, self._solver_options(progress, inside))
        iteration = Iteration(objective, local, params, system)
        tolerance = self._option("tolerance_grad")
        if start.gradient_norm > (tolerance or 0) or self._leaves_stationary_point(iteration):
            outcome = self._advance(iteration, progress)
            progress.prefer_dense, progress.solver_iterations = system.dense, system.iterations
            progress.shift, progress.trials = iteration.shift, iteration.trials
        elif tolerance is None:
            outcome = Outcome(inside, spent=True)
        else:
            progress.stop(TOLERANCE, start)
            return start.x, (progress, None)
        if self._descends():
            _check_bounded(objective.outward(outcome.point), start, params)
        judge = Judge(iteration, progress, tolerance, self._descends(), self._adapts_units())
        end, warning = judge.conclude(outcome)
        return start.x if end.x.equal(start.x) else end.x, (progress, warning)

    def _rescaled(
        self,
        whole: Objective,
        local: ClosureObjective,
        params: FlatParameters,
        start: Point,
        progress: Progress,
    ) -> Rescaled:
        """The objective in the units that λ damps in."""
        within = start.gradient_norm <= (self._option("tolerance_grad") or -1.0)
        adapts = progress.scaling != AS_GIVEN and self._adapts_units()
        if within or not adapts or self._opens(local, progress):
            return Rescaled(whole, params, start)
        system = NewtonSystem(whole, start.gradient, self._solver_options(progress, start))
        if progress.scaling == BY_CURVATURE:
            bowl = Bowl(system, start.x, local.hessian_error(), local.epsilon())
            units = by_curvature(params, start, bowl.stiffness)
        elif system.dense and system.matrix() is not None:  # uneven units would slow down CG
            progress.units = (units := by_size(params, progress.units)).tolist()
        else:
            return Rescaled(whole, params, start)
        return Rescaled(whole, params, start, units, system.matrix())

    def _solver_options(self, progress: Progress, start: Point) -> SolverOptions:
        fixed, slope = self._option("tolerance_solver"), progress.gradient_norm or 1.0
        if fixed is None:
            # Tightening as the gradient falls keeps convergence superlinear.
            fallen = progress.gradient_norm / (progress.largest_gradient_norm or 1.0)
            given = self._option("tolerance_grad")
            enough = 1e-3 if given is None else min(given / slope, 1.0) / 2
            share = max(min(0.1, math.sqrt(fallen)), enough)
        else:
            share = fixed / slope
        solver, preconditioner = self._option("solver"), self._option("preconditioner")
        tolerance = share * start.gradient_norm
        return SolverOptions(
            solver, preconditioner, tolerance, fixed is None, progress.prefer_dense
        )

    def _options_checksum(self, params: FlatParameters) -> int:
        values = [[group[key] for key in self._option_names] for group in self.param_groups]
        return zlib.crc32(repr((values, params.sizes, params.epsilon)).encode())

    def _reopen(self) -> None:
        last = self._progress()
        self._store(Progress(step=last.step, H=last.H, scaling=self._first_scaling()))

    def _progress(self) -> Progress:
        kept = {key: value for key, value in self._recall().items() if key in STATE_KEYS}
        return Progress(**kept, **self._noted)

    def _store(self, progress: Progress) -> None:
        values = dict(vars(progress))
        vars(unwrapped(self))["_noted"] = {key: values.pop(key) for key in NOTED}
        self._remember(values)

    def _notes(self) -> dict[str, Any]:
        return {**super()._notes(), "progress": self._noted}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        vars(self)["_noted"] = notes.get("progress", {})

    def _migrate(self, saved: dict[str, Any], version: int) -> None:
        super()._migrate(saved, version)
        for state in saved["state"].values():
            if isinstance(state, dict):
                state.pop("kinked", None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for held in self._param_states():
            held.pop("kinked", None)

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
    falling = end.loss < start.loss - CLEAR * abs(start.loss)
    if falling and (far or end.loss < -(largest**0.8)):
        raise UnboundedError(
            f"The loss has fallen to {end.loss:.3g} and seems to have no minimum. This step was "
            "not taken. Check the sign of the loss, or add a penalty that bounds the parameters."
        )
