"""The embedded IPOPT, fed with derivatives that were built beforehand."""

from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from pyomo_share.arrays import Vector, excess, largest, without_beyond
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.numerics.barrier import KAPPA_D_SCALED
from pyomo_share.solvers.verbosity import VERBOSE
from pyomo_share.tolerances import FAR, NEGLIGIBLE

_DIVERGED = 1e15
_CANCELLING = 1e9  # multipliers that drown the gradient: equalities repeat each other, up to rounding

# Not check_derivatives_for_naninf: CasADi checks anyway, and IPOPT would crash on an equality that is NaN.
_ALWAYS = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,  # it would print a warning about equalities that repeat each other
    "iteration_callback_step": 5,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",
    "ipopt.honor_original_bounds": "yes",
}
_SCALED = {
    "ipopt.nlp_scaling_method": "none",
    "ipopt.diverging_iterates_tol": _DIVERGED,
    "ipopt.acceptable_iter": 8,
    "ipopt.mumps_permuting_scaling": 0,  # with these, one factorisation of a long horizon can take minutes
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_pivtol": 1e-8,  # likewise. IPOPT raises it when a solve proves inaccurate
    "ipopt.kappa_d": KAPPA_D_SCALED,  # a variable with one bound and no cost drifts to the inverse of this
}
_WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_strategy": "adaptive",
    "ipopt.mu_init": 1e-8,
    "ipopt.max_iter": 100,
    **{
        f"ipopt.warm_start_{name}": 1e-9
        for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    },
}
_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Search_Direction_Becomes_Too_Small": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Invalid_Number_Detected": Status.NOT_A_NUMBER,
}


class Program(NamedTuple):
    """A nonlinear program in MX, with its derivatives."""

    x: Any
    p: Any
    cost: Any
    rows: Any
    gradient: Any
    jacobian: Any
    cost_weight: Any
    multipliers: Any
    hessian: Any  # upper triangle, of `cost_weight * cost + multipliers . rows`

    def statement(self) -> dict[str, Any]:
        return {"x": self.x, "p": self.p, "f": self.cost, "g": self.rows}

    def derivatives(self) -> dict[str, Any]:
        """Options that keep CasADi from differentiating the program again."""
        point = [self.x, self.p]
        return {
            "grad_f": casadi.Function("grad_f", point, [self.cost, casadi.densify(self.gradient)]),
            "jac_g": casadi.Function("jac_g", point, [self.rows, self.jacobian]),
            "hess_lag": casadi.Function(
                "hess_lag", [*point, self.cost_weight, self.multipliers], [self.hessian]
            ),
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }


class Result(NamedTuple):
    status: Status
    x: Vector
    row_multipliers: Vector
    bound_multipliers: Vector
    hit_iteration_limit: bool = False
    reach: float = 0.0  # the largest magnitude of a variable or a row


class Case(NamedTuple):
    """The numbers for one solve of a Program."""

    start: tuple[Vector, Vector, Vector]  # x, and the multipliers of the rows and of the bounds
    parameters: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector

    def widened(self, slack: Vector) -> "Case":
        return self._replace(row_lower=self.row_lower - slack, row_upper=self.row_upper + slack)

    def without_far_limits(self) -> "Case":
        limits = (
            *without_beyond(FAR, self.lower, self.upper),
            *without_beyond(FAR, self.row_lower, self.row_upper),
        )
        return self if all(map(np.array_equal, limits, self[2:])) else Case(*self[:2], *limits)

    def given_up(self, status: Status) -> Result:
        return Result(status, *self.start)


class Guard(casadi.Callback):
    """Lets a Deadline stop IPOPT between iterations."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline = Deadline()
        self.construct("guard", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self.deadline.expired)]


class Ipopt:
    """One program, to be solved for many parameters and limits.

    The program is taken to be well scaled, unless it is `as_modelled`: then IPOPT keeps its own defaults.
    """

    def __init__(
        self,
        program: Program,
        accuracy: float,
        complementarity: float,
        *,
        warm: bool = False,
        as_modelled: bool = False,
        max_iter: int = 1000,
    ) -> None:
        self._guard, self._accuracy, self._as_modelled = Guard(), accuracy, as_modelled
        ours = {
            **_SCALED,
            "ipopt.tol": accuracy,
            "ipopt.compl_inf_tol": complementarity,
            "ipopt.mu_min": min(accuracy, complementarity) / 100,
            "ipopt.bound_relax_factor": accuracy / 10,
            "ipopt.acceptable_tol": 100 * accuracy,
            **(_WARM if warm else {}),
        }
        options = {
            **_ALWAYS,
            "ipopt.print_level": 5 if VERBOSE.get() else 0,
            "ipopt.max_iter": max_iter,
            **({} if as_modelled else ours),
            "iteration_callback": self._guard,
            **program.derivatives(),
        }
        self._build = lambda extra: casadi.nlpsol("ipopt", "ipopt", program.statement(), options | extra)
        self._plain = self._build({})

    @cached_property
    def _regularised(self) -> Any:
        """It copes with dependent equalities, but converges less surely on all else."""
        return self._build({"ipopt.perturb_always_cd": "yes", "ipopt.max_iter": _WARM["ipopt.max_iter"]})

    def solve(self, case: Case, deadline: Deadline) -> Result:
        if (case.lower > case.upper).any():
            return case.given_up(Status.INFEASIBLE)
        if not self._as_modelled and (near := case.without_far_limits()) is not case:
            result = self._solve(near, deadline)
            if result.reach < FAR:
                return result
        return self._solve(case, deadline)

    def _solve(self, case: Case, deadline: Deadline) -> Result:
        # IPOPT refuses more equalities than unknowns, even if they merely repeat each other.
        equal = case.row_lower == case.row_upper
        surplus, slack = equal.sum() - (case.lower < case.upper).sum(), self._accuracy * equal
        if surplus > 0:
            case = case.widened(slack)
        first = self._run(self._plain, case, deadline)
        suspect = _CANCELLING if first.status is Status.SOLVED else FAR
        if first.hit_iteration_limit or largest(first.row_multipliers[equal]) < suspect:
            return first
        if surplus == 0:  # with just as many it ignores the cost
            slack[: np.flatnonzero(equal)[-1]] = 0.0
            case = case.widened(slack)
        second = self._run(self._regularised, case, deadline)
        return second if second.status is Status.SOLVED else first

    def _run(self, solver: Any, case: Case, deadline: Deadline) -> Result:
        deadline.check()
        self._guard.deadline = deadline
        (x, row_multipliers, bound_multipliers), parameters, lower, upper, low, high = case
        guess = {"x0": x, "lam_g0": row_multipliers, "lam_x0": bound_multipliers}
        found = solver(**guess, p=parameters, lbx=lower, ubx=upper, lbg=low, ubg=high)
        ending = solver.stats()["return_status"]
        if ending == "User_Requested_Stop":
            deadline.check()
        x, row_multipliers, bound_multipliers = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        if not np.isfinite(x).all():
            return case.given_up(Status.NOT_A_NUMBER)
        status, rows = _STATUS.get(ending, Status.FAILED), found["g"].full().ravel()
        if status is Status.UNBOUNDED or (status is Status.FAILED and largest(x) > FAR):
            # With a larger violation, divergence says nothing of the model.
            holds = largest(excess(rows, low, high)) <= NEGLIGIBLE * largest(x)
            # A variable can also run away where the cost is flat.
            status = Status.UNBOUNDED if holds and float(found["f"]) < -FAR else Status.FAILED
        return Result(
            status,
            x,
            row_multipliers,
            bound_multipliers,
            ending == "Maximum_Iterations_Exceeded",
            max(largest(x), largest(rows)),
        )
