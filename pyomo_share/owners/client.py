"""An owner's line to the coordinator. It dials until it gets through, and again whenever the line drops."""

import asyncio
import queue
import ssl
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.connection import broadcast
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import CloseCode

from pyomo_share.errors import ShareError
from pyomo_share.owners import protocol
from pyomo_share.owners.invitation import Invitation, split_address
from pyomo_share.owners.protocol import Call, Decline, End, Hello, Malformed, Refusal, Reply, Start
from pyomo_share.owners.transcript import Transcript
from pyomo_share.owners.transport import OPTIONS, POLL_SECONDS, Background

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0  # seconds between two attempts


class Client:
    """Close it when done."""

    def __init__(self, path: Any, invitation: Invitation, hello: Hello, transcript: Transcript) -> None:
        self.invitation, self.is_connected = invitation, False
        self._path, self._hello, self._transcript = path, _within_limit(hello), transcript
        self._inbox: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        self._caller: Any = None
        self._background = Background(self._dial)

    def receive(self) -> Start | Call | End | Refusal | None:
        """The next message, or None if there is none for a moment."""
        try:
            self._caller, data = self._inbox.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return None
        if isinstance(data, Exception):
            raise data
        self._transcript.received(self.invitation.owner, message := protocol.read_from_coordinator(data))
        return message

    def answer(self, message: Reply | Decline) -> None:
        """On the connection that the latest message came by. If that is gone, the message will come again."""
        if self._caller:
            self._transcript.sent(self.invitation.owner, data := _within_limit(message))
            self._background.call(broadcast, [self._caller], data)

    def hang_up(self) -> None:
        """Send no more."""
        self._caller = None

    def close(self) -> None:
        self._background.close()

    async def _dial(self) -> None:
        pause = _FIRST_PAUSE
        try:
            while True:
                with suppress(OSError, EOFError, WebSocketException):
                    async with await self._connect() as connection:
                        await self._listen(connection)
                await asyncio.sleep(pause)
                pause = min(1.5 * pause, _LONGEST_PAUSE)
                with suppress(ShareError):  # the coordinator may have moved, and written it anew
                    self.invitation = Invitation.read(self._path)
        except Exception as error:
            self._inbox.put((None, error))

    async def _connect(self) -> ClientConnection:
        invitation = self.invitation
        host, port = split_address(invitation.address)
        try:
            return await connect(
                f"wss://{invitation.address}/{quote(invitation.owner, safe='', errors='replace')}",
                host=host,  # given apart, so that no redirect leads elsewhere
                port=port,
                proxy=None,
                ssl=invitation.pinned_context(),
                additional_headers={"Authorization": f"Bearer {invitation.secret}"},
                user_agent_header=None,
                **OPTIONS,
            )
        except ssl.SSLCertVerificationError:
            raise ShareError(
                f"What answers at {invitation.address} does not have the certificate in {self._path}, so "
                "nothing was sent to it. Ask the site's operator for a new invitation."
            ) from None
        except InvalidStatus as refusal:
            if refusal.response.status_code != HTTPStatus.UNAUTHORIZED:
                raise
            raise ShareError(
                f"The coordinator does not accept the secret of {invitation.owner} in {self._path}. It may "
                "have been replaced: ask the site's operator for a new invitation."
            ) from None

    async def _listen(self, connection: ClientConnection) -> None:
        self._transcript.sent(self.invitation.owner, self._hello)
        await connection.send(self._hello)
        self.is_connected = True
        try:
            async for data in connection:
                self._inbox.put((connection, data))
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG and not closed.rcvd_then_sent:
                raise Malformed("it is too large") from None
        finally:
            self.is_connected = False


def _within_limit(message: Hello | Reply | Decline) -> bytes:
    if len(data := protocol.encode(message)) > protocol.MOST_BYTES:
        raise ShareError(
            f"A message to the coordinator would have {len(data):,} bytes, and the limit is "
            f"{protocol.MOST_BYTES:,}. Use method='admm', whose messages are small, or share fewer rows."
        )
    return data
