"""The coordinator's open port. It lets in those who are invited, and keeps one message waiting for each."""

import asyncio
import hmac
import socket
import ssl
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed

from pyomo_share.owners import protocol
from pyomo_share.owners.protocol import Decline, Hello, Malformed, OtherVersion, Reason, Refusal, Reply
from pyomo_share.owners.transport import OPTIONS, POLL_SECONDS, Background

_SILENT_SECONDS = 3  # for TLS, and again for the secret. The Hello may be long, and gets three times this
_UNREADABLE = "The coordinator could not read a message: {}. Install the same release on both."


@dataclass(eq=False)
class Visit:
    """One call of `solve` by one owner. It outlasts a dropped connection."""

    owner: str
    hello: Hello
    connection: ServerConnection | None = None
    decline: Decline | None = None
    number: int = -1  # of the latest message for it, which is sent again if it reconnects
    message: bytes = field(default=b"", repr=False)
    reply: Reply | None = None
    is_over: bool = False  # it has had its last message

    @property
    def is_present(self) -> bool:
        return not self.is_over and (self.connection is not None or self.decline is not None)


class Server:
    """`visits` holds each owner's latest. The network's thread updates them, and `wait` hears of it."""

    def __init__(self, listener: socket.socket, context: ssl.SSLContext, secrets: Mapping[str, str]) -> None:
        self.owners, self.visits = list(secrets), dict[str, Visit]()
        self._listener, self._context = listener, context
        self._invited = {f"/{quote(owner, safe='')}": (owner, secret) for owner, secret in secrets.items()}
        self._changed = threading.Event()
        self._background = Background(self._serve)

    def present(self) -> dict[str, Visit]:
        return {o: visit for o in self.owners if (visit := self.visits.get(o)) and visit.is_present}

    def turn_away(self, visit: Visit, fault: Malformed) -> None:
        visit.is_over = True
        self.post([(visit, -1, protocol.encode(Refusal(_UNREADABLE.format(fault))))])

    def post(self, letters: Iterable[tuple[Visit, int, bytes]]) -> None:
        """Send each visit a numbered message. Its `reply` is to that message once the numbers agree."""
        self._background.call(self._post, list(letters))

    def wait(self) -> None:
        """Until something has happened, or for a moment."""
        self._changed.wait(POLL_SECONDS)
        self._changed.clear()

    def close(self) -> None:
        self._background.close()
        self._listener.close()

    def _post(self, letters: list[tuple[Visit, int, bytes]]) -> None:
        for visit, number, message in letters:
            visit.number, visit.message = number, message
            if visit.connection:
                broadcast([visit.connection], message)

    async def _serve(self) -> None:
        async with serve(
            self._attend,
            sock=self._listener,
            ssl=self._context,
            process_request=self._admit,
            open_timeout=_SILENT_SECONDS,
            server_header=None,
            backlog=socket.SOMAXCONN,
            **OPTIONS,
        ):
            await asyncio.Future()

    def _admit(self, connection: ServerConnection, request: Any) -> Any:
        """Before the WebSocket opens, so a stranger never gets to send a message."""
        owner, secret = self._invited.get(request.path, ("", ""))
        offered = ",".join(request.headers.get_all("Authorization")).encode(errors="replace")
        if not (hmac.compare_digest(offered, f"Bearer {secret}".encode()) and owner):
            return connection.respond(HTTPStatus.UNAUTHORIZED, "Not invited.\n")
        connection.username = owner
        return None

    async def _attend(self, connection: ServerConnection) -> None:
        visit = None
        try:
            if visit := self._seat(connection, await self._hear_hello(connection)):
                async for data in connection:
                    self._take(visit, protocol.read_from_owner(data))
        except Malformed as fault:
            _turn_away(connection, _UNREADABLE.format(fault))
            if visit:
                visit.is_over = True
        except (ConnectionClosed, TimeoutError):
            pass
        finally:
            if visit and visit.connection is connection:
                visit.connection = None
            self._changed.set()

    async def _hear_hello(self, connection: ServerConnection) -> Hello:
        try:
            return protocol.read_hello(await asyncio.wait_for(connection.recv(), 3 * _SILENT_SECONDS))
        except OtherVersion:
            return Hello(protocol.VERSION, "", [], [], [], Decline(Reason.VERSION))

    def _seat(self, connection: ServerConnection, hello: Hello) -> Visit | None:
        owner = connection.username
        visit = self.visits.get(owner)
        if hello.decline:
            if not (visit and visit.connection and not visit.is_over):  # it must not disturb a run
                self.visits[owner] = Visit(owner, hello, decline=hello.decline)
            text = f"The coordinator speaks protocol version {protocol.VERSION}. Install the same release."
            _turn_away(connection, text if hello.decline.reason is Reason.VERSION else "Noted.")
            return None
        if visit is None or visit.hello.visit != hello.visit:
            if visit and visit.connection and not visit.is_over:
                _turn_away(visit.connection, f"Another process has joined as {owner}. Run one at a time.")
            visit = self.visits[owner] = Visit(owner, hello, connection)
        visit.connection = connection
        if visit.message:
            broadcast([connection], visit.message)
        self._changed.set()
        return visit

    def _take(self, visit: Visit, message: Reply | Decline) -> None:
        if isinstance(message, Decline):
            visit.decline = message
        elif message.number == visit.number:
            visit.reply = message
        self._changed.set()


def _turn_away(connection: ServerConnection, text: str) -> None:
    broadcast([connection], protocol.encode(Refusal(text)))
