"""The declaration that a Block is one sub-system."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

from pyomo.core import Reference, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet

from pyomo_share.errors import ShareError
from pyomo_share.modeling.costs import build_costs
from pyomo_share.modeling.grid import element_nodes, other_scheme, quadrature_weights
from pyomo_share.modeling.marks import describe_argument
from pyomo_share.modeling.snapshot import undone_on_failure

Rule: TypeAlias = Callable[[Any, float], Any]

_DECLARATION = "_pyomo_share_subsystem"


@dataclass
class Declaration:
    """What `subsystem` was told about a block, and what `share.discretize` made of it."""

    block: Any
    time: Any
    controls: list[Any]
    running_cost: Rule | None
    final_cost: Rule | None
    until: Rule | None
    held_on: tuple[float, ...] = ()  # the ends of the control intervals, from share.discretize
    built: Any = None  # the Block that holds what was added to the model

    @property
    def grid(self) -> tuple[float, ...]:
        """The ends of the control intervals, or of the owner's own finite elements; empty without either."""
        if self.held_on or self.time is None or element_nodes(self.time) is None:
            return self.held_on
        return tuple(self.time.get_finite_elements())

    @property
    def holds_controls(self) -> bool:
        return bool(self.held_on)

    @property
    def has_rules(self) -> bool:
        return bool(self.running_cost or self.final_cost or self.until)

    @property
    def needs_grid(self) -> bool:
        """Whether some of the declaration is not yet part of the model."""
        return bool(
            (self.controls and not is_discretised(self.time)) or (self.has_rules and self.built is None)
        )

    def intervals(self) -> list[list[float]]:
        """The time points of each interval of the grid, without its left end."""
        points = list(self.time)
        size = (len(points) - 1) // (len(self.grid) - 1)
        return [points[start : start + size] for start in range(1, len(points), size)]

    def control_trajectories(self) -> list[dict[float, Any]]:
        """Each scalar control, by time."""
        return [path for control in self.controls for path in trajectories(control, self.time).values()]


def subsystem(
    block: Any,
    *,
    time: Any = None,
    controls: Iterable[Any] = (),
    running_cost: Rule | None = None,
    final_cost: Rule | None = None,
    until: Rule | None = None,
) -> None:
    """Declare that `block` is one sub-system, under its own name.

    Declare it before `share.discretize`, or after you have discretised the model yourself.

    Args:
        block: A scalar Block, or one member of an indexed Block.
        time: The sub-system's ContinuousSet, if it is dynamic.
        controls: The free inputs, as Vars indexed by `time`. `share.discretize` holds them constant on
            each interval.
        running_cost: A rule `(block, t)`, integrated over the run and minimised.
        final_cost: A rule `(block, t)`, read at the final time and minimised.
        until: A rule `(block, t)` for an inequality that must hold at the final time. It makes that
            time free, on the common grid, with `time.last()` as the latest.
    """
    if not isinstance(block, BlockData):
        raise ShareError(
            f"subsystem() takes one Block, not {describe_argument(block)}. "
            "For an indexed Block, call it once for each member."
        )
    if declaration_of(block) is not None:
        raise ShareError(f"{block.name} is already a sub-system. Declare it once, with all its arguments.")
    if hasattr(controls, "ctype") or isinstance(controls, IndexedComponent_slice):
        controls = [controls]
    controls = [Reference(c) if isinstance(c, IndexedComponent_slice) else c for c in controls]
    rules = {"running_cost": running_cost, "final_cost": final_cost, "until": until}
    for argument, rule in rules.items():
        if rule is not None and (not callable(rule) or hasattr(rule, "is_expression_type")):
            raise ShareError(
                f"{argument} of {block.name} must be a rule, not {describe_argument(rule)}. "
                f"Write {argument}=lambda b, t: ..."
            )
    if time is None and (controls or any(rules.values())):
        raise ShareError(
            f"{block.name} declares controls, costs or until, but no time. Pass time=<its ContinuousSet>, "
            "or give a static sub-system an ordinary Objective."
        )
    if time is not None and not isinstance(time, ContinuousSet):
        raise ShareError(f"time of {block.name} must be a ContinuousSet, not {describe_argument(time)}.")
    for control in controls:
        assert time is not None
        if not isinstance(control, Var) or time_position(control, time) is None:
            raise ShareError(
                f"Control {describe_argument(control)} of {block.name} must be a Var indexed by {time.name}. "
                "Leave time-invariant variables out of controls."
            )
    declaration = Declaration(block, time, controls, running_cost, final_cost, until)
    if declaration.has_rules and is_discretised(time):
        _build_on_own_grid(declaration)
    setattr(block, _DECLARATION, declaration)


def _build_on_own_grid(declaration: Declaration) -> None:
    if (nodes := element_nodes(declaration.time)) is None:
        raise ShareError(
            f"The costs and until of {declaration.block.name} cannot be built: "
            f"{other_scheme(declaration.time)}. Or write the costs as an Objective."
        )
    weights = [
        ((end - start) * quadrature_weights(nodes)).tolist() for start, end in pairwise(declaration.grid)
    ]
    with undone_on_failure(declaration.block):
        build_costs(declaration, weights)


def is_discretised(time: Any) -> bool:
    return "scheme" in time.get_discretization_info()


def declaration_of(block: Any) -> Declaration | None:
    """The declaration of a block, if it has one."""
    # Not getattr: on an IDAES state block that can build constraints.
    return vars(block).get(_DECLARATION)


def declarations(model: Any) -> list[Declaration]:
    """The declarations of all active blocks, outer ones first."""
    return [d for block in model.block_data_objects(active=True) if (d := declaration_of(block))]


def lineage(block: Any) -> Iterator[Any]:
    """A block and those that hold it, innermost first."""
    while block is not None:
        yield block
        block = block.parent_block()


def clock_of(component: Any) -> Any:
    """The ContinuousSet that indexes a component, if there is exactly one."""
    clocks = [subset for subset in _factors(component) if isinstance(subset, ContinuousSet)]
    return clocks[0] if len(clocks) == 1 and time_position(component, clocks[0]) is not None else None


def time_position(component: Any, time: Any) -> int | None:
    """Where `time` stands in the component's flattened index, if it is indexed by it."""
    position = 0
    for subset in _factors(component):
        if subset is time:
            return position
        if not isinstance(subset.dimen, int):
            return None
        position += subset.dimen
    return None


def _factors(component: Any) -> Iterable[Any]:
    """The sets whose product indexes a component. A union counts as one."""
    return component.index_set().subsets(expand_all_set_operators=False) if component.is_indexed() else ()


def trajectories(component: Any, time: Any) -> dict[tuple[Any, ...], dict[float, Any]]:
    """The members of a time-indexed component: by the rest of their index, then by time."""
    position = time_position(component, time)
    assert position is not None
    found: dict[tuple[Any, ...], dict[float, Any]] = {}
    for index, member in component.items():
        flat = index if isinstance(index, tuple) else (index,)
        found.setdefault(flat[:position] + flat[position + 1 :], {})[flat[position]] = member
    return found
