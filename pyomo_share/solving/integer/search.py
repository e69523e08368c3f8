"""Finds a plan and improves it, in ever wider neighbourhoods of the master's mix."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.messages import Status
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.methods.column_generation.recovery import combine, core
from pyomo_share.solvers.mixed.program import Effort
from pyomo_share.solving.integer.joint import Joint

_WIDENING = 4
_PROGRESS = 0.2  # of the distance to the bound: what a search that was cut short must gain to be widened
_LEAST_SECONDS, _TIME_SHARE = 5.0, 0.1  # for one search: of the time limit, or of the time so far
_LAST_NODES = 100_000  # in which the whole model must yield some plan, if nothing else has

Move = Callable[[Index], bool]  # searches among some columns of the pool, and says whether that was complete


class Search:
    """Three moves: choose among the columns; solve the undecided sub-systems together; free them fully."""

    def __init__(self, ledger: Ledger, joint: Joint) -> None:
        self._ledger, self._joint, self._session = ledger, joint, ledger.session
        self._count, deadline = len(ledger.session.market.subsystem_names), ledger.session.deadline
        allowed = deadline.elapsed + deadline.seconds_left
        if math.isinf(allowed):  # workers shorten the rounds, but not the search, which runs in this process
            allowed = deadline.elapsed * ledger.session.settings.workers
        self._seconds = max(_LEAST_SECONDS, _TIME_SHARE * allowed)
        self._freed: Index = np.empty(0, np.intp)
        self._is_impossible = False

    def run(self) -> None:
        """Until the gap is closed, or no move makes progress."""
        ledger = self._ledger
        self._improve()
        if ledger.plan is None and not self._is_impossible:
            self._begin_round()
            any_plan = Effort(gap=1.0, nodes=_LAST_NODES)
            self._joint.improve(ledger, np.arange(self._count), np.empty(0, np.intp), False, any_plan)
            if ledger.plan is not None:
                self._improve()

    def _improve(self) -> None:
        self._widen([partial(combine, self._ledger, seconds=self._seconds), self._settle_disputed])
        self._widen([self._solve_freely], to_whole=True)

    def _widen(self, moves: list[Move], to_whole: bool = False) -> None:
        """Try the moves on more and more columns. One that cannot cope with them any more drops out."""
        ledger, extra, is_widest = self._ledger, 0, False
        while moves and not ledger.is_closed and not is_widest:
            places, is_widest = core(ledger, extra)
            self._begin_round()
            moves = [move for move in moves if not ledger.is_closed and self._copes(move, places)]
            extra = _WIDENING * extra or max(self._session.market.row_count, len(places) - self._count, 1)
        if to_whole and moves and not ledger.is_closed and len(self._freed) < self._count:
            self._begin_round()
            self._free(np.arange(self._count), np.empty(0, np.intp))

    def _begin_round(self) -> None:
        """The last round that max_rounds allows takes in the rest of the search."""
        if self._session.rounds < self._session.round_limit:
            self._session.count_round("recovery")

    def _copes(self, move: Move, places: Index) -> bool:
        ledger, before = self._ledger, self._ledger.objective
        if ledger.plan is not None:  # an earlier move may have changed it
            places = np.union1d(places, ledger.plan)
        is_complete = move(places)
        self._session.deadline.check()
        return is_complete or before - ledger.objective >= _PROGRESS * (before - ledger.bound)

    def _settle_disputed(self, places: Index) -> bool:
        """The integer variables on which a sub-system's columns agree stay fixed, as in RINS and RENS."""
        members = self._undecided(places)
        return (
            not len(members)
            or self._joint.improve(self._ledger, members, places, True, self._effort()).is_complete
        )

    def _solve_freely(self, places: Index) -> bool:
        members = self._undecided(places)
        if 2 * len(members) > self._count:  # with all of them, the search also proves a bound
            members = np.arange(self._count)
        return len(members) <= len(self._freed) or self._free(members, places)

    def _free(self, members: Index, places: Index) -> bool:
        self._freed, effort = members, self._effort()
        if is_whole := len(members) == self._count:
            effort = Effort(gap=self._ledger.aim, seconds=2 * self._seconds)
        found = self._joint.improve(self._ledger, members, places, False, effort)
        self._is_impossible = is_whole and found.status is Status.INFEASIBLE
        return found.is_complete and not is_whole

    def _undecided(self, places: Index) -> Index:
        """The sub-systems that have a choice among these columns, or have none of them."""
        pool = self._ledger.pool
        plans = np.bincount(pool.owner[places[~pool.is_ray[places]]], minlength=self._count)
        return np.union1d(np.flatnonzero(plans != 1), pool.owner[places[pool.is_ray[places]]])

    def _effort(self) -> Effort:
        return Effort(gap=self._ledger.gap / 10, target=self._ledger.target, seconds=self._seconds)
