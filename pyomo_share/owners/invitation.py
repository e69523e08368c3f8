"""The coordinator's key and the owners' invitations, in files that only their user can read."""

import datetime
import json
import os
import re
import secrets
import ssl
import stat
import tempfile
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pyomo_share.errors import ShareError

VERSION = 1
_KEY_FILE = "coordinator.pem"
_ADDRESS = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]{1,253})):(?P<port>[0-9]{1,5})")
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----\n", re.DOTALL)
_SECRET = re.compile(r"[!-~]{1,1000}")  # what fits an HTTP header


@dataclass(frozen=True)
class Invitation:
    version: int
    address: str
    certificate: str
    owner: str
    secret: str = field(repr=False)

    @staticmethod
    def read(path: Any) -> "Invitation":
        """Any version that has these keys, so that the coordinator can be told of a mismatch."""
        document: Any = None
        try:
            document = json.loads(Path(path).read_bytes())  # which detects UTF-16 and a byte-order mark
            texts = [document[key].strip() for key in ("address", "certificate", "owner", "secret")]
            invitation = Invitation(document["version"], *texts)
            split_address(invitation.address)
            invitation.pinned_context()
            if not (isinstance(invitation.version, int | float) and _SECRET.fullmatch(invitation.secret)):
                raise ValueError
        except (ssl.SSLError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            if isinstance(document, dict) and isinstance(document.get("version"), int):
                require_version(path, document["version"])
            raise ShareError(
                f"{path} is damaged, or is no invitation. Ask the site's operator for the file again."
            ) from None
        except OSError as error:
            raise ShareError(
                f"The invitation {path} cannot be read: {error.strerror}. The coordinator writes one for "
                "each owner when it first starts; ask the site's operator for yours."
            ) from None
        with suppress(OSError):  # a copy that came by mail is often readable by all
            if (mode := os.stat(path).st_mode) & (stat.S_IRWXG | stat.S_IRWXO):
                os.chmod(path, mode & stat.S_IRWXU)
        return invitation

    def write(self, path: Path) -> None:
        write_privately(path, json.dumps(asdict(self), indent=2).encode() + b"\n")

    def pinned_context(self) -> ssl.SSLContext:
        """Trusts this one certificate and no authority. It signs no other, so names add nothing."""
        if not self.certificate:
            raise ValueError("no certificate")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.minimum_version = False, ssl.TLSVersion.TLSv1_3
        context.load_verify_locations(cadata=self.certificate)
        return context


def require_version(path: Any, version: Any) -> None:
    if version != VERSION:
        raise ShareError(
            f"The invitation {path} has version {version!r:.20}, and this pyomo_share speaks version "
            f"{VERSION}. Install the same release as the site's operator."
        )


def earlier_invitations(folder: Path, owners: list[str]) -> dict[str, Invitation]:
    found = {}
    for owner in owners:
        if (path := folder / f"{owner}.json").exists():
            try:
                found[owner] = Invitation.read(path)
                require_version(path, found[owner].version)
            except ShareError:
                raise ShareError(
                    f"{path} is not an invitation of version {VERSION}, and was left as it is. Delete it to "
                    f"give {owner} a new one, or choose another folder."
                ) from None
    return found


def invite(
    folder: Path, owner: str, address: str, certificate: str, earlier: Invitation | None
) -> Invitation:
    """Write an owner's invitation. It keeps its secret for as long as its file is there."""
    is_kept = earlier is not None and (earlier.owner, earlier.certificate) == (owner, certificate.strip())
    secret = earlier.secret if earlier and is_kept else secrets.token_urlsafe(32)
    invitation = Invitation(VERSION, address, certificate, owner, secret)
    invitation.write(folder / f"{owner}.json")
    return invitation


def identity(folder: Path) -> tuple[ssl.SSLContext, str]:
    """The coordinator's side of TLS, and its certificate. The first call makes the key."""
    if not (path := folder / _KEY_FILE).exists():
        write_privately(path, _new_key_and_certificate())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    try:
        context.load_cert_chain(path, password="")
        return context, _CERTIFICATE.findall(path.read_text("ascii"))[0]
    except (ssl.SSLError, ValueError, IndexError):
        raise ShareError(
            f"The coordinator's key {path} is damaged. Delete it, and send every owner its new invitation."
        ) from None


def split_address(address: Any) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if match is None or int(match["port"]) >= 2**16:
        raise ShareError(f"An address is a host and a port, such as '127.0.0.1:8470', not {address!r}.")
    return match["v6"] or match["host"], int(match["port"])


def write_privately(path: Path, content: bytes) -> None:
    """Replace a file atomically. No other user can read it at any moment."""
    handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _new_key_and_certificate() -> bytes:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "pyomo_share coordinator")])
    # It is pinned, so it need not expire (RFC 5280, 4.1.2.5), and an owner's wrong clock does no harm.
    since, until = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 12, 31, 23, 59, 59)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), since, until)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + certificate.public_bytes(pem)
