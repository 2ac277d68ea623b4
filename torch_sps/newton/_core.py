"""The optimizer that all step rules share."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation.endings import ConvergenceWarning, NotFiniteError, warn
from torch_sps.linalg.bordered import MOST_PROBES, Bordered
from torch_sps.linalg.matrices import Matrix
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.smooth import ClosureObjective, Objective, Point
from torch_sps.proximal_newton import ProximalOptimizer
from torch_sps.regularizers.groups import Regularizer
from torch_sps.run.check import ULPS, Error
from torch_sps.run.record import NOISE, RUNNING, Record

from ._conclusion import conclude
from ._iteration import Iteration, Outcome
from ._model import QuadraticModel
from ._state import STATE_KEYS, State
from ._system import NewtonSystem, SolverOptions
from ._units import AS_GIVEN, BY_CURVATURE, BY_SIZE, Rescaled, by_curvature, by_size

#: The least and the most of the gradient that an inexact solve may leave: the forcing term.
_TIGHTEST, _LOOSEST = 1e-3, 0.1
#: A backward pass may round so many ulps differently when it is recorded.
_RECORDED = 100


class NewtonMethod(ProximalOptimizer):
    """The base of the Newton methods, which all step by p = −(∇²f + λI)⁻¹g.

    One `step(closure)` is one iteration over the parameters of all groups. The closure returns
    the loss, and may call `zero_grad()` and `backward()` as one written for LBFGS does.

    Args:
        solver: "cholesky" or "strassen" on the dense Hessian; "cg", which falls back on MINRES,
            or "minres" on its products; or "auto", which chooses by cost, and factorizes a sparse
            Hessian as such.
        preconditioner: "jacobi" or "ssor", for the iterative solvers. SSOR needs the dense Hessian.
        tolerance_grad: The Euclidean norm of the gradient at which the run has converged. The
            default test is free of units instead: each entry of the gradient is 1e-8 of its terms,
            Newton's step would gain 1e-16 of the loss, and the loss curves down in no direction.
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
    _takes_regularizers = False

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

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        """The step rule. It may keep what it needs for the next step in `state`."""
        raise NotImplementedError

    def _descends(self) -> bool:
        """Whether the rule searches for a lower loss."""
        return False

    def _adapts_units(self) -> bool:
        """Whether a run that stalls may go on with λ in other units."""
        return False

    def _first_scaling(self) -> int:
        return AS_GIVEN

    def _opens(self, local: ClosureObjective, state: State) -> bool:
        """Whether this step is one that does without the Hessian."""
        return False

    def _leaves_stationary_point(self, iteration: Iteration) -> bool:
        """Whether the rule takes a step although the gradient vanishes."""
        return False

    def _objective(self, closure: Callable[[], Any], params: FlatParameters) -> ClosureObjective:
        return ClosureObjective(closure, params, self._hessian, self._hvp)

    def _check_regularizer(self, regularizer: Regularizer) -> None:
        if not self._takes_regularizers:
            raise TypeError(f"{type(self).__name__} takes no regularizers. Use AdaN, which does.")
        super()._check_regularizer(regularizer)

    def _step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        local, state, record = (
            self._objective(closure, params),
            self._load(State),
            self._load_record(),
        )
        local.thrifty = state.scaling == BY_SIZE  # after a stall, only the best Hessian will do

        def advance(whole: Objective) -> tuple[Point, State, Record, str | None]:
            end, warning = self._iterate(whole, local, params, state, record)
            record.end([end.loss, end.gradient_norm])
            return end, state, record, warning

        try:
            end, state, record, warning = self._ranks.run(local, params.start, advance)
        finally:
            local.close()
        if not end.x.equal(params.start):
            params.commit(end.x)
        # A step returns the loss at its start, so a loop sees the last loss only one step later.
        is_news = end.loss < state.loss and not warning
        self._save(record, **vars(state), **({"status": RUNNING} if is_news else {}))
        if warning:
            warn(f"{type(self).__name__} {warning}", ConvergenceWarning)
        return local.first_loss.new_tensor(state.loss)

    def _iterate(
        self,
        whole: Objective,
        local: ClosureObjective,
        params: FlatParameters,
        state: State,
        record: Record,
    ) -> tuple[Point, str | None]:
        """Where the step ends, and a warning if the run has just ended short of a solution."""
        start = whole.expand(params.start)
        if not start.finite:
            raise NotFiniteError(
                f"At the current parameters the loss is {start.loss} and the gradient's norm is "
                f"{start.gradient_norm}. Nothing was changed. Start where both are finite."
            )
        self._begin(start, local.epsilon(), params, state, record)
        if record.status != RUNNING:
            return start, None
        objective = self._rescaled(whole, local, params, start, state)
        inside = objective.start
        system = NewtonSystem(
            objective, inside.gradient, self._solver_options(state, inside, local)
        )
        iteration = Iteration(objective, local, params, system, float(record.first_loss))
        tolerance, outcome = self._option("tolerance_grad"), Outcome(inside, spent=True)
        if start.gradient_norm > (tolerance or 0) or self._leaves_stationary_point(iteration):
            outcome = self._advance(iteration, state)
            state.prefer_dense, state.solver_iterations = system.dense, system.iterations
            state.prefer_sparse = system.sparse is not None
            state.shift, state.trials = iteration.shift, iteration.trials
        elif tolerance is not None:
            record.judge(Error(start.gradient_norm, start.gradient_norm), tolerance, False)
            return start, None
        rule = self._descends(), self._adapts_units()
        return conclude(iteration, outcome, state, record, tolerance, *rule)

    def _begin(
        self, start: Point, epsilon: float, params: FlatParameters, state: State, record: Record
    ) -> None:
        state.step, state.loss, state.gradient_norm = (
            state.step + 1,
            start.loss,
            start.gradient_norm,
        )
        state.largest_gradient_norm = max(state.largest_gradient_norm, start.gradient_norm)
        state.trials = state.solver_iterations = 0
        slack = 2 * ULPS * abs(start.loss), _RECORDED * state.largest_gradient_norm
        ended, options = record.status != RUNNING, self._options_checksum(params)
        if record.begin([start.loss, start.gradient_norm], [epsilon * s for s in slack], options):
            state.best = None
        elif not ended or record.status not in (RUNNING, NOISE):
            return
        record.reopen()
        record.note([start.loss, start.gradient_norm], 0.0)
        if state.scaling == BY_CURVATURE:
            state.scaling, state.next_strength = self._first_scaling(), 0.0

    def _rescaled(
        self,
        whole: Objective,
        local: ClosureObjective,
        params: FlatParameters,
        start: Point,
        state: State,
    ) -> Rescaled:
        """The objective in the units that λ damps in."""
        within = start.gradient_norm <= (self._option("tolerance_grad") or -1.0)
        adapts = state.scaling != AS_GIVEN and self._adapts_units()
        if within or not adapts or self._opens(local, state):
            return Rescaled(whole, params, start)
        system = NewtonSystem(whole, start.gradient, self._solver_options(state, start, local))
        if state.scaling == BY_CURVATURE:
            model = QuadraticModel(system, start.x, local.hessian_error(), local.epsilon())
            units = by_curvature(start, model.scales)
        elif system.dense and (matrix := system.matrix()) is not None:  # they would slow down CG
            state.units = (units := by_size(start.x, matrix.diagonal(), state.units)).tolist()
        else:
            return Rescaled(whole, params, start)
        return Rescaled(whole, params, start, units, system.matrix())

    def _solver_options(self, state: State, start: Point, local: ClosureObjective) -> SolverOptions:
        fixed, slope = self._option("tolerance_solver"), state.gradient_norm or 1.0
        if fixed is None:
            # Tightening as the gradient falls keeps convergence superlinear.
            fallen = state.gradient_norm / (state.largest_gradient_norm or 1.0)
            given = self._option("tolerance_grad")
            enough = _TIGHTEST if given is None else min(given / slope, 1.0) / 2
            share = max(min(_LOOSEST, math.sqrt(fallen)), enough)
        else:
            share = fixed / slope
        solver, preconditioner = self._option("solver"), self._option("preconditioner")
        tolerance = share * start.gradient_norm

        def find_sparse(hessian: Matrix) -> Bordered | None:
            like, patterns = start.x.double(), self._patterns
            most = min(len(like) // 2, MOST_PROBES)
            entries = patterns.entries.read(hessian, like, local.hessian_error(), most)
            system = entries and patterns.system(entries)
            return system if system and system.elimination.is_affordable else None

        known = state.prefer_dense, state.prefer_sparse, find_sparse
        return SolverOptions(solver, preconditioner, tolerance, fixed is None, *known)

    def _reopen(self) -> None:
        last = self._load(State)
        self._save(Record(), **vars(State(last.step, last.H, scaling=self._first_scaling())))
        super()._reopen()

    def _statistics(self) -> dict[str, float]:
        """Figures about the last step, for `torch_sps.monitor`. Empty before the first."""
        last = self._load(State)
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
