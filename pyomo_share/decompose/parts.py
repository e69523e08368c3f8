"""Sub-systems as plain data, which can travel to another process."""

import hashlib
import pickle
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

from pyomo_share.arrays import Index, Mask, Vector
from pyomo_share.decompose.tape import Tape

STATIC = -1  # the time point of what is not indexed by time


@dataclass(eq=False)
class Unsuitable(Exception):
    """A backend refuses a part. Whoever knows their names fills {name}, {variables} and {rows} in."""

    template: str
    variables: Sequence[int] = ()
    rows: Sequence[int] = ()
    name: str = ""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Unsuitable, astuple(self)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where the variables and rows of a dynamic sub-system stand in time."""

    nodes: Vector  # where the time points of an element stand in it, from above 0 up to 1
    interval: Index  # of each time point; the first point counts to the first interval
    variable_point: Index
    variable_family: Index  # equal for the members of one trajectory
    is_control: Mask
    state_of: Index  # for a first time derivative the variable that it is of, otherwise -1
    row_point: Index
    row_family: Index
    is_scheme: Mask  # rows that discretisation added: collocation and held controls
    switches: Index  # with `until`, the variable of each interval that is 1 while the run lasts
    until_row: int  # -1 without `until`
    holds_controls: bool = True  # constant on each interval; otherwise free at each time point

    @property
    def intervals(self) -> int:
        return int(self.interval[-1]) + 1


@dataclass(frozen=True, eq=False)
class Structure:
    """What sub-systems that differ only in their numbers have in common.

    The outputs are the local rows, then the use of each shared row, then the cost.
    Each is the sum of its terms.
    """

    tapes: tuple[Tape, ...]
    term_shape: Index
    term_output: Index
    slots: Index  # the variables of all terms, end to end
    is_bounded: Mask  # for each variable
    is_integer: Mask  # likewise
    is_equality: Mask  # for each row
    is_zero: Mask  # for each row, whether it reads `== 0`
    use_count: int
    number_count: int
    timeline: Timeline | None

    @property
    def variable_count(self) -> int:
        return len(self.is_bounded)

    @property
    def row_count(self) -> int:
        return len(self.is_zero)

    @property
    def horizons(self) -> int:
        """The number of final times to choose from; zero if it is not free."""
        return len(self.timeline.switches) if self.timeline else 0

    @cached_property
    def key(self) -> bytes:
        """Equal for equal structures, in any solve and any process."""
        fields = [
            self.term_shape,
            self.term_output,
            self.slots,
            self.is_bounded,
            self.is_integer,
            self.is_equality,
            self.is_zero,
        ]
        fields += vars(self.timeline).values() if self.timeline else []
        content = [repr(self.tapes), self.use_count, [getattr(f, "tobytes", lambda: f)() for f in fields]]
        return hashlib.blake2b(pickle.dumps(content)).digest()


@dataclass(frozen=True, eq=False)
class Part:
    """One sub-system: a structure and its numbers."""

    name: str
    structure: Structure
    numbers: Vector
    start: Vector  # NaN where a variable has no value
    lower: Vector
    upper: Vector
    is_fixed: Mask  # for the few fixed Vars that are kept as variables, between equal bounds
    size_hint: Vector  # the inverse of a variable's scaling_factor, or NaN
    row_lower: Vector
    row_upper: Vector
    shared_rows: Index  # the shared row of each use
    times: Vector  # of each time point, if the structure has a timeline
