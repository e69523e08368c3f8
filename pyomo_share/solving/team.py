"""Sets up the sub-systems of a model, in this process or in others, and the rows that they share."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from pyomo_share.agents.host import AgentSettings
from pyomo_share.coordinator.market import Market
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.decompose.parts import Unsuitable
from pyomo_share.errors import ShareError, listing
from pyomo_share.executors.cluster import cluster_links
from pyomo_share.executors.local import LocalTeam
from pyomo_share.executors.processes import ProcessLink
from pyomo_share.executors.remote import RemoteTeam
from pyomo_share.messages import Team
from pyomo_share.settings import Settings
from pyomo_share.solvers.external import portable
from pyomo_share.solving.memory import Memory
from pyomo_share.solving.methods import method_for


@contextmanager
def workers(settings: Settings, deadline: Deadline) -> Iterator[RemoteTeam | None]:
    """The other processes that the settings ask for. Started early, they load while the model is read."""
    if not method_for(settings).splits or (settings.workers == 1 and settings.client is None):
        yield None
        return
    with ExitStack() as stack:
        links: list[Any] = cluster_links(settings.client) if settings.client is not None else []
        links = links or [stack.enter_context(closing(ProcessLink())) for _ in range(settings.workers)]
        yield stack.enter_context(closing(RemoteTeam(links, deadline)))


def build_team(
    decomposition: Decomposition,
    settings: Settings,
    deadline: Deadline,
    memory: Memory,
    remote: RemoteTeam | None,
) -> Team:
    """An agent for each part. A backend's refusal is put in the model's own names."""
    parts, chosen = decomposition.parts, AgentSettings.of(settings)
    try:
        if remote is None:
            return LocalTeam(parts, chosen, deadline, memory.compiled)
        remote.build(parts, chosen._replace(block_solver=portable(chosen.block_solver)))
        return remote
    except Unsuitable as refusal:
        k = [part.name for part in parts].index(refusal.name)
        variables = listing(decomposition.variables[k][j] for j in refusal.variables)
        rows = listing(decomposition.rows[k][j] for j in refusal.rows)
        raise ShareError(refusal.template.format(name=refusal.name, variables=variables, rows=rows)) from None


def market_of(decomposition: Decomposition) -> Market:
    """The market, with scales of one until the sub-systems have been asked."""
    parts, ones = decomposition.parts, np.ones(len(decomposition.lower))
    return Market(
        [row.name for row in decomposition.shared_rows],
        [part.name for part in parts],
        decomposition.lower,
        decomposition.upper,
        np.concatenate([part.shared_rows for part in parts]),
        np.repeat(np.arange(len(parts)), [len(part.shared_rows) for part in parts]),
        ones,
        ones,
    )
