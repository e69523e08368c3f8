"""`ps.Coordinator`."""

import os
import re
import socket
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_share.errors import ShareError, listing
from pyomo_share.owners import needing_the_extra
from pyomo_share.owners.invitation import earlier_invitations, identity, invite, split_address
from pyomo_share.owners.limits import read_limits
from pyomo_share.results.market_result import tabulator

if TYPE_CHECKING:
    from pyomo_share.owners.result import SiteResult
    from pyomo_share.owners.server import Server

DEFAULT_ADDRESS = "127.0.0.1:8470"
_FILE_NAME = re.compile(r'[^./\\:*?"<>| ][^/\\:*?"<>|]{0,99}(?<! )')  # on any system


class Coordinator:
    """Coordinates owners who keep their models to themselves. Use it in a `with` statement.

    Entering it opens the port, and writes an invitation `<owner>.json` for each owner. To replace an owner's
    secret, delete that file first.

    Args:
        folder: Where the invitations, the coordinator's key and its progress are kept.
        owners: Their names.
        limits: What the site itself brings, by the name of a resource, a constraint or one row: a number,
            or a function of the index or time. The attribute may be changed between solves.
        address: The host and port to listen on. Port 0 takes a free one, which the attribute then shows.
        public_address: What the owners dial, if that differs, as it does behind a router.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        owners: Iterable[str],
        limits: Mapping[str, Any] | None = None,
        address: str = DEFAULT_ADDRESS,
        public_address: str | None = None,
    ) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise ShareError(f"A Coordinator takes a folder's path first, not {folder!r}.")
        self.folder, self.owners = Path(folder), _read_owners(owners)
        self.limits = read_limits({} if limits is None else limits)
        self._host, self._port = split_address(address)
        if public_address is not None:
            split_address(public_address)
        self.address, self._public_address = address, public_address
        self._server: Server | None = None

    def __enter__(self) -> "Coordinator":
        if self._server is not None:
            raise ShareError("This Coordinator is already listening. Enter it once.")
        with needing_the_extra(), ExitStack() as unless_done:
            from pyomo_share.owners.server import Server

            try:
                self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                earlier = earlier_invitations(self.folder, self.owners)
                listener = unless_done.enter_context(self._listen([i.address for i in earlier.values()]))
                self.address = _joined(self._host, port := listener.getsockname()[1])
                dialled = self._public_address or _joined(reachable(self._host), port)
                context, certificate = identity(self.folder)
                invitations = [
                    invite(self.folder, o, dialled, certificate, earlier.get(o)) for o in self.owners
                ]
            except OSError as error:
                raise ShareError(f"The folder {self.folder} cannot be used: {error}. Name another.") from None
            self._server = Server(listener, context, {i.owner: i.secret for i in invitations})
            unless_done.pop_all()
        tabulator()  # now, or the owners would wait for pandas to load before they hear of their plans
        return self

    def __exit__(self, *_: object) -> None:
        if self._server is not None:
            self._server.close()
        self._server = None

    def solve(self, **settings: Any) -> "SiteResult":
        """Wait for all owners, and coordinate them. It takes the settings of any solve that need no model."""
        if self._server is None:
            raise ShareError("The Coordinator is not listening. Write: with ps.Coordinator(...) as site:")
        from pyomo_share.owners.site_run import solve_site

        return solve_site(self._server, self.folder, read_limits(self.limits), settings)

    def _listen(self, earlier: list[str]) -> socket.socket:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        if earlier and not self._port:  # the same free port again keeps the invitations good
            with suppress(OSError):
                return socket.create_server((self._host, split_address(earlier[0])[1]), family=family)
        try:
            return socket.create_server((self._host, self._port), family=family)
        except (OSError, UnicodeError) as error:
            raise ShareError(
                f"The coordinator cannot listen on {self.address}: {error}. Stop the program that uses the "
                "port, or give another address."
            ) from None


def reachable(host: str) -> str:
    """An address that stands for all of this host's cannot be dialled, but the host's name can."""
    return socket.gethostname() if host in ("0.0.0.0", "::") else host


def _joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _read_owners(owners: Any) -> list[str]:
    names = list(owners) if isinstance(owners, Iterable) and not isinstance(owners, str) else []
    if not names:
        raise ShareError(f"owners must be a list of names, such as ['north', 'south'], not {owners!r}.")
    for name in names:
        if not (isinstance(name, str) and name.isprintable() and _FILE_NAME.fullmatch(name)):
            raise ShareError(
                f"An owner cannot be called {name!r}. The name is also that of its invitation, so use text "
                'that does not start with a dot, and has none of / \\ : * ? " < > |.'
            )
    counts = Counter(name.casefold() for name in names)
    if twice := [name for name in names if counts[name.casefold()] > 1]:
        raise ShareError(f"These owners have the same name: {listing(twice)}. Give each its own.")
    return names
