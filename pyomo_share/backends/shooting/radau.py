"""The implicit integrator."""

from typing import Any

import casadi

# CasADi's tolerances are absolute. They act as relative ones, because every unknown and row is scaled.
_NEWTON = {
    "abstol": 1e-12,
    "abstolStep": 1e-12,
    "max_iter": 50,
    "error_on_fail": False,
    "show_eval_warnings": False,
}


def radau(dae: dict[str, Any], input_count: int, steps: int) -> casadi.Function:
    """CasADi's fixed-step Radau method. Unlike an adaptive one, it is smooth in its arguments.

    The function takes the states, a guess of the implicit unknowns, the inputs and the other parameters.
    """
    sizes = dae["x"].numel(), dae["z"].numel(), input_count, dae["p"].numel() - input_count
    state, hidden, inputs, fixed = arguments = [casadi.MX.sym("v", size) for size in sizes]
    given = casadi.vertcat(inputs, fixed)
    scales = _magnitudes(dae)(state, hidden, given)
    state_size, hidden_size, _ = scales
    options = {"number_of_finite_elements": steps, "rootfinder_options": _NEWTON, "show_eval_warnings": False}
    integrator = casadi.integrator("radau", "collocation", _scaled(dae), 0, 1, options)
    end = integrator(
        x0=state / state_size if state.numel() else 0,
        z0=hidden / hidden_size,
        p=casadi.vertcat(given, *scales),
    )
    results = [end["xf"] * state_size if state.numel() else state, end["zf"] * hidden_size]
    return casadi.Function("implicit", arguments, results, {"is_diff_in": [True, False, True, False]})


def _magnitudes(dae: dict[str, Any]) -> casadi.Function:
    """The sizes of the states, the implicit unknowns and the terms of their rows, where a step starts.

    The result of the step does not depend on them, so they are constants to differentiation.
    """
    x, z, p = dae["x"], dae["z"], dae["p"]
    point = casadi.vertcat(x, z, p)
    terms = casadi.fabs(casadi.jacobian(dae["alg"], point)) @ casadi.fabs(point)
    found = [casadi.if_else(x == 0, casadi.fabs(dae["ode"]), casadi.fabs(x)), casadi.fabs(z), terms]
    found = casadi.substitute([casadi.densify(casadi.SX(size)) for size in found], [dae["t"]], [casadi.SX(1)])
    usable = [casadi.if_else((size > 0) * (size < casadi.inf), size, 1.0) for size in found]
    constant = {"is_diff_in": [False] * 3, "is_diff_out": [False] * 3, "never_inline": True}
    return casadi.Function("magnitudes", [x, z, p], usable, constant)


def _scaled(dae: dict[str, Any]) -> dict[str, Any]:
    """The DAE in unknowns and rows of size one, with their magnitudes as further parameters."""
    x, z = dae["x"], dae["z"]
    state_size, hidden_size, row_size = scales = [casadi.SX.sym("size", v.numel()) for v in (x, z, z)]
    rate, residual = casadi.substitute([dae["ode"], dae["alg"]], [x, z], [x * state_size, z * hidden_size])
    scaled = dae | {
        "p": casadi.vertcat(dae["p"], *scales),
        "ode": rate / state_size,
        "alg": residual / row_size,
    }
    return scaled if x.numel() else scaled | {"x": casadi.SX.sym("idle"), "ode": 0}  # CasADi needs a state
