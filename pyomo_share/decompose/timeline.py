"""Reads the time structure of a declared sub-system from its components."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.dae import DerivativeVar

from pyomo_share.arrays import Index
from pyomo_share.decompose.parts import STATIC, Timeline
from pyomo_share.errors import ShareError
from pyomo_share.modeling.grid import element_nodes, other_scheme
from pyomo_share.modeling.subsystem import Declaration, declarations, time_position


def symbolic_variables(model: Any, for_shooting: bool) -> set[int]:
    """The ids of fixed Vars that the backends need to see.

    Those are the switches of free final times and, for shooting, initial and final conditions.
    """
    found: set[int] = set()
    for declaration in declarations(model):
        if declaration.until:
            found.update(map(id, declaration.built.running.values()))
        if for_shooting and declaration.grid:
            variables = list(declaration.block.component_data_objects(Var))
            point, family = _Locator(declaration.time).place(variables)
            controls = {id(v) for control in declaration.control_trajectories() for v in control.values()}
            fixed = np.array([variable.fixed for variable in variables], bool)
            is_led = np.array([id(v) in controls or _is_differential(v) for v in variables], bool)
            # Any other trajectory that is free only at the first point is data for the integrator.
            varying = family[~fixed & ((point != 0) | is_led)]
            found.update(id(variables[k]) for k in np.flatnonzero(fixed & np.isin(family, varying)))
    return found


def _is_differential(variable: Any) -> bool:
    """Whether it is a state, or the derivative of one."""
    container = variable.parent_component()
    return isinstance(container, DerivativeVar) or bool(getattr(container, "_derivative", None))


def require_grid(name: str, variables: list[Any]) -> None:
    """Refuse to shoot a dynamic sub-system that has no declared time, or one with an unsuitable scheme."""
    for derivative in (v.parent_component() for v in variables):
        if isinstance(derivative, DerivativeVar):
            time = derivative.get_continuousset_list()[0]
            message = (
                f"Shooting needs to know the time and the controls of {name}. Call ps.subsystem(block, "
                f"time={time.name}, controls=[...]) for the Block that holds {derivative.name}, with its "
                "free inputs as the controls"
            )
            if element_nodes(time) is None:
                message = f"Shooting cannot integrate {name}: {other_scheme(time)}"
            raise ShareError(f"{message}. Or use backend='simultaneous'.")


def read_timeline(declaration: Declaration, variables: list[Any], rows: list[Any]) -> Timeline:
    """Place the variables and rows of a declared sub-system on its grid."""
    time, built = declaration.time, declaration.built
    locator = _Locator(time)
    number = {id(variable): k for k, variable in enumerate(variables)}
    controls = {id(v) for control in declaration.control_trajectories() for v in control.values()}

    state_of = np.full(len(variables), -1)
    scheme = {id(built.hold)} if declaration.holds_controls else set()
    for k, variable in enumerate(variables):
        derivative = variable.parent_component()
        if isinstance(derivative, DerivativeVar):
            clocks = derivative.get_continuousset_list()
            if len(clocks) == 1 and clocks[0] is time:
                state_of[k] = number.get(id(derivative.get_state_var()[variable.index()]), -1)
            if state_of[k] >= 0:  # with a fixed state, the scheme is what determines the derivative
                scheme.add(id(derivative.parent_block().component(f"{derivative.local_name}_disc_eq")))

    until = [k for k, row in enumerate(rows) if row is built.until] if declaration.until else []
    switches = [number[id(s)] for s in built.running.values()] if until else []
    return Timeline(
        element_nodes(time),
        np.maximum(np.searchsorted(declaration.grid, list(time)) - 1, 0),
        *locator.place(variables),
        np.array([id(variable) in controls for variable in variables], bool),
        state_of,
        *locator.place(rows),
        np.array([id(row.parent_component()) in scheme for row in rows], bool),
        np.array(switches, np.intp),
        until[0] if until else -1,
        declaration.holds_controls,
    )


class _Locator:
    """Finds the time in a component's own index, or in that of a block above it."""

    def __init__(self, time: Any) -> None:
        self._time = time
        self._point = {t: k for k, t in enumerate(time)}
        self._positions: dict[int, int | None] = {}
        self._blocks: dict[int, tuple[int, Hashable]] = {}

    def place(self, members: list[Any]) -> tuple[Index, Index]:
        """The time point and the family of each member."""
        families: dict[Hashable, int] = {}
        places = [self._locate(member) for member in members]
        return (
            np.array([point for point, _ in places], np.intp),
            np.array([families.setdefault(path, len(families)) for _, path in places], np.intp),
        )

    def _locate(self, member: Any) -> tuple[int, Hashable]:
        """A member's time point, and its path from the root with the time left out."""
        container = member.parent_component()
        block = container.parent_block()
        if block is None:
            return STATIC, ()
        if id(block) not in self._blocks:
            self._blocks[id(block)] = self._locate(block)
        if id(container) not in self._positions:
            self._positions[id(container)] = time_position(container, self._time)
        (point, path), position = self._blocks[id(block)], self._positions[id(container)]
        index = member.index()
        if position is not None:
            flat = index if isinstance(index, tuple) else (index,)
            point, index = self._point[flat[position]], flat[:position] + flat[position + 1 :]
        return point, (path, container.local_name, index)
