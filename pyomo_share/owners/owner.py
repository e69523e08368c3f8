"""`solve(model, join=...)`: one owner's part in a run."""

import secrets
import time
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from pyomo_share.deadline import Deadline, Stop
from pyomo_share.decompose.decomposition import Decomposition, decompose, unread
from pyomo_share.decompose.pitfalls import warn_of_pitfalls
from pyomo_share.errors import ShareError, listing
from pyomo_share.executors.remote import RemoteTeam
from pyomo_share.owners import protocol
from pyomo_share.owners.client import Client
from pyomo_share.owners.disclosure import EXCHANGES
from pyomo_share.owners.invitation import Invitation, require_version
from pyomo_share.owners.owner_run import OwnerRun
from pyomo_share.owners.pool import EMPTY
from pyomo_share.owners.protocol import Decline, Hello, Malformed, Member, Reason, Row
from pyomo_share.owners.rows import describe_rows, has_ambiguous_sign
from pyomo_share.owners.transcript import Transcript
from pyomo_share.owners.transport import COURTESY_SECONDS
from pyomo_share.results.ending import Ending
from pyomo_share.results.log import Log
from pyomo_share.results.suffixes import needs_multipliers
from pyomo_share.settings import Settings
from pyomo_share.solving.integer.run import integer_variables
from pyomo_share.solving.memory import Memory


def take_part(
    model: Any, settings: Settings, memory: Memory, deadline: Deadline, log: Log, remote: RemoteTeam | None
) -> tuple[Decomposition, Ending]:
    """A model that cannot take part is refused here, and the coordinator hears why in general terms."""
    invitation = Invitation.read(settings.join)
    hello = Hello(
        protocol.VERSION, secrets.token_urlsafe(9), list(settings.allow), [], [], Decline(Reason.MODEL)
    )
    with closing(Transcript(settings.transcript)) as transcript:
        try:
            decomposition = _fill_in(hello, model, invitation, settings, deadline)
        except Stop as stop:
            return unread(model), Ending(EMPTY.market, stop, settings=settings)
        except ShareError as error:
            log.write(f"{error} Telling the coordinator.")
            with closing(Client(settings.join, invitation, hello, transcript)) as client:
                _await_any_answer(client, deadline)
            raise
        reading = deadline.lap()
        with closing(Client(settings.join, invitation, hello, transcript)) as client:
            run = OwnerRun(client, decomposition, settings, memory, deadline, log, remote)
            ending = run.finish(with_duals=needs_multipliers(model, settings))
    return decomposition, replace(ending, timings={"read": reading, "rounds": deadline.lap()})


def _fill_in(
    hello: Hello, model: Any, invitation: Invitation, settings: Settings, deadline: Deadline
) -> Decomposition:
    """If this raises, `hello` declines, and says as much as may be said."""
    hello.decline = Decline(Reason.VERSION)
    require_version(settings.join, invitation.version)
    hello.decline = Decline(Reason.MODEL)
    _screen(settings)
    decomposition = decompose(
        model,
        for_shooting=settings.backend == "shooting",
        allow_external=settings.block_solver is not None,
        pooled=True,
        deadline=deadline,
    )
    warn_of_pitfalls(model)
    rows = describe_rows(model, decomposition)
    hello.decline = Decline(Reason.INTEGERS)
    _refuse_integers(decomposition)
    ambiguous = [row for row, c in zip(rows, decomposition.shared_rows, strict=True) if has_ambiguous_sign(c)]
    hello.decline = Decline(Reason.AMBIGUOUS_SIGN, tuple(dict.fromkeys(row.resource for row in ambiguous)))
    _refuse_ambiguous(ambiguous)
    hello.decline, hello.rows = None, rows
    hello.members = [Member(p.shared_rows.tolist(), p.structure.horizons) for p in decomposition.parts]
    return decomposition


def _screen(settings: Settings) -> None:
    if not settings.allow or set(settings.allow) - EXCHANGES.keys():
        raise ShareError(f"allow must list some of {listing(EXCHANGES)}, not {list(settings.allow)}.")
    if settings.check:
        raise ShareError("check=True needs the whole model, which no owner has. Leave it out.")
    if settings.checkpoint is not None:
        raise ShareError("With join, the coordinator keeps the progress. Leave checkpoint out.")


def _refuse_integers(decomposition: Decomposition) -> None:
    if found := integer_variables(decomposition):
        raise ShareError(
            f"Separate owners cannot have integer variables: {listing(found)}. Fix them, or relax them with "
            "TransformationFactory('core.relax_integer_vars')."
        )


def _refuse_ambiguous(rows: list[Row]) -> None:
    if rows:
        raise ShareError(
            f"The sign of these equalities is ambiguous, as either side could be the use: {listing(rows)}. "
            "Write each with a number on the right, as `use - supply == 0`."
        )


def _await_any_answer(client: Client, deadline: Deadline) -> None:
    give_up_at = time.monotonic() + COURTESY_SECONDS
    with suppress(ShareError, Malformed):
        while client.receive() is None and not deadline.expired and time.monotonic() < give_up_at:
            pass
