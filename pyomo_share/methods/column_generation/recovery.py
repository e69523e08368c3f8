"""Makes a plan out of the columns."""

import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.messages.columns import FRACTIONAL, Blend
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.methods.column_generation.master import Mix, choose


def core(ledger: Ledger, extra: int) -> tuple[Index, bool]:
    """The columns of the mix and of the plan, each sub-system's best, and the `extra` that come next.

    A plan is above the bound by at least the regrets of its columns, so good plans are made of such columns.
    The flag says that there are no more.
    """
    pool = ledger.pool
    regrets = pool.regrets(ledger.session.iterate.price)
    is_taken = regrets == 0
    is_taken[ledger.mixed[pool.pattern[ledger.mixed] != FRACTIONAL]] = True
    if ledger.plan is not None:
        is_taken[ledger.plan] = True
    others = np.flatnonzero(~is_taken & np.isfinite(regrets))
    is_taken[others[np.argsort(regrets[others], kind="stable")[:extra]]] = True
    return np.flatnonzero(is_taken), extra >= len(others)


def blend(ledger: Ledger, mix: Mix) -> None:
    """Offer a mix as a plan. Each sub-system says whether its own share of it is feasible."""
    pool, session = ledger.pool, ledger.session
    if not ledger.holds(pool.link_use(*mix)):
        return
    owners, numbers = pool.owner[mix.places], pool.number[mix.places]
    order = np.argsort(owners, kind="stable")
    shares = np.split(
        order, np.searchsorted(owners[order], np.arange(1, len(session.market.subsystem_names)))
    )
    ledger.offer(dict(enumerate(session.team.ask([Blend(numbers[s], mix.weights[s]) for s in shares]))))


def combine(ledger: Ledger, places: Index, seconds: float) -> bool:
    """Offer the best plan that these columns make. Says whether the search for it was complete."""
    mix, is_complete = choose(ledger, places, seconds)
    if mix is not None:
        blend(ledger, mix)
    return is_complete
