"""Shows how a model splits."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyomo_share.decompose.decomposition import decompose
from pyomo_share.decompose.pitfalls import warn_of_pitfalls
from pyomo_share.errors import listing
from pyomo_share.notebook import as_html
from pyomo_share.wording import counted

if TYPE_CHECKING:
    from pandas import DataFrame

_LINES_SHOWN = 20


@dataclass(frozen=True)
class Description:
    """The decomposition of a model. Print it, show it in a notebook, or read its tables.

    Attributes:
        subsystems: A line for each: variables, equalities, inequalities, degrees_of_freedom, shared_rows.
        users: For each shared row, the sub-systems that take part in it.
    """

    subsystems: "DataFrame"
    users: dict[str, list[str]]

    def __repr__(self) -> str:
        rows = [f"  {row}: {listing(users)}" for row, users in list(self.users.items())[:_LINES_SHOWN]]
        if len(self.users) > _LINES_SHOWN:
            rows.append(f"  and {len(self.users) - _LINES_SHOWN} more")
        table = self.subsystems.to_string(max_rows=_LINES_SHOWN)
        return "\n".join(
            [
                counted(len(self.subsystems), "sub-system"),
                table,
                counted(len(self.users), "shared row"),
                *rows,
            ]
        )

    def _repr_html_(self) -> str:
        from pyomo_share.tables import Table

        users = Table({"used by": map(listing, self.users.values())}, index=list(self.users))
        headline = f"{counted(len(self.subsystems), 'sub-system')}, {counted(len(self.users), 'shared row')}"
        return as_html([headline], {"Sub-systems": self.subsystems, "Shared rows": users})


def describe(model: Any) -> Description:
    """The sub-systems, their sizes, and who uses which shared row. It solves and changes nothing."""
    from pyomo_share.tables import Table

    decomposition = decompose(model, must_split=False)
    warn_of_pitfalls(model)
    names = [row.name for row in decomposition.shared_rows]
    users: dict[str, list[str]] = {name: [] for name in names}
    sizes = {}
    for part in decomposition.parts:
        variables, equalities = int((part.lower < part.upper).sum()), int(part.structure.is_equality.sum())
        inequalities = part.structure.row_count - equalities
        sizes[part.name] = variables, equalities, inequalities, variables - equalities, len(part.shared_rows)
        for row in part.shared_rows:
            users[names[row]].append(part.name)
    columns = ["variables", "equalities", "inequalities", "degrees_of_freedom", "shared_rows"]
    return Description(Table.from_dict(sizes, orient="index", columns=columns), users)
