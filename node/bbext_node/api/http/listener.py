"""Where the API listens, and the certificate and token that protect it."""

import logging
import re
import ssl
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

import trio

from bbext_chain.ledger.documents import DocumentError, to_text
from bbext_client.login import certificate_name
from bbext_node.address import Address, is_loopback
from bbext_node.home.folder import CONFIG, NodeHome

MIN_TOKEN_LENGTH = 16

_NOTICE = timedelta(days=14)
_CHECK_SECONDS = 6 * 3600
_LEAF = re.compile(rb"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)

logger = logging.getLogger(__name__)


class _Certificate(NamedTuple):
    context: ssl.SSLContext
    name: str
    start: datetime
    end: datetime

    def fault(self) -> str | None:
        """Why clients refuse it now."""
        now = datetime.now(UTC)
        if now > self.end:
            return f"expired on {_shown(self.end)}"
        return f"is not valid until {_shown(self.start)}" if now < self.start else None

    def concern(self) -> str | None:
        soon = self.end - datetime.now(UTC) < min(_NOTICE, (self.end - self.start) / 4)
        return self.fault() or (f"expires on {_shown(self.end)}" if soon else None)


@dataclass
class ApiListener:
    address: Address
    token: str | None = field(repr=False)
    _certificate: _Certificate | None
    _home: NodeHome = field(repr=False)
    names: set[str] = field(init=False)
    """What a client's proof may call this node. Open connections outlast a certificate."""

    def __post_init__(self) -> None:
        self.names = {url.rstrip("/") for url in self._home.config.api.urls or ()}
        if self._certificate:
            self.names.add(self._certificate.name)

    @classmethod
    def of(cls, home: NodeHome, insecure: bool) -> Self:
        api = home.config.api
        address = Address.parse(api.listen)
        _require_protection(home, address, "api.listen", insecure)
        certificate = _read_certificate(home, api.tls_file) if api.tls_file else None
        token = _read_token(home, api.token_file) if api.token_file else None
        return cls(address, token, certificate, home)

    def beside(self, address: Address, setting: str, insecure: bool) -> "ApiListener":
        """For a second listener. It shares what protects this one, unless it alone is local."""
        _require_protection(self._home, address, setting, insecure)
        if is_loopback(address.host) and not is_loopback(self.address.host):
            return ApiListener(address, None, None, self._home)
        return self

    @property
    def tls(self) -> ssl.SSLContext | None:
        return self._certificate.context if self._certificate else None

    @property
    def own_key(self) -> bytes:
        """It may read here, also before and after its time as a validator's."""
        return self._home.key.public

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.address}"

    def reload(self) -> None:
        """Read both files again. Where one is bad, what it held before stays in use."""
        api = self._home.config.api
        if api.tls_file:
            try:
                self._renew(_read_certificate(self._home, api.tls_file))
            except DocumentError as error:
                logger.error("keeping the API's old certificate: %s", error)
            self._warn()
        if api.token_file:
            try:
                self.token = _read_token(self._home, api.token_file)
                logger.info("reloaded the API's token")
            except DocumentError as error:
                logger.error("keeping the API's old token: %s", error)
        if not (api.tls_file or api.token_file):
            logger.info("nothing to reload: the API has no certificate and no token")

    async def watch_expiry(self) -> None:
        while True:
            self._warn()
            await trio.sleep(_CHECK_SECONDS)

    def _renew(self, new: _Certificate) -> None:
        if (fault := new.fault()) and self._certificate and not self._certificate.fault():
            raise DocumentError(f"the one in {self._home.config.api.tls_file} {fault}")
        self._certificate = new
        self.names.add(new.name)
        logger.info("reloaded the API's certificate, which lasts until %s", _shown(new.end))

    def _warn(self) -> None:
        if self._certificate and (concern := self._certificate.concern()):
            logger.warning(
                "the API's certificate %s; put a valid one in %s and send this process SIGHUP",
                concern,
                self._home.config.api.tls_file,
            )


def _require_protection(home: NodeHome, address: Address, setting: str, insecure: bool) -> None:
    api = home.config.api
    if not (is_loopback(address.host) or insecure or (api.tls_file and api.token_file)):
        raise DocumentError(
            f"{home.folder / CONFIG}: field `{setting}`: {address} is beyond loopback, which "
            "needs TLS and a token; set `api.tls_file` and `api.token_file`, or pass "
            "--insecure-api"
        )


def _read_certificate(home: NodeHome, name: str) -> _Certificate:
    # This module is slow to load, and a node without TLS has no need of it.
    from cryptography import x509

    context, path = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), home.folder / name
    try:
        context.load_cert_chain(path, password="")
        (pem, *_) = _LEAF.findall(path.read_bytes())
        known_as = certificate_name(ssl.PEM_cert_to_DER_cert(pem.decode()))
    except (OSError, ValueError):
        raise DocumentError(
            f"{home.folder / CONFIG}: field `api.tls_file`: it names no readable PEM file in "
            f"{home.folder} with a certificate and its key"
        ) from None
    try:
        leaf = x509.load_pem_x509_certificate(pem)
    except (ValueError, x509.InvalidVersion):
        # OpenSSL serves some certificates that this stricter parser refuses.
        logger.warning("the dates of the API's certificate cannot be read, and are not watched")
        start, end = (moment.replace(tzinfo=UTC) for moment in (datetime.min, datetime.max))
        return _Certificate(context, known_as, start, end)
    return _Certificate(context, known_as, leaf.not_valid_before_utc, leaf.not_valid_after_utc)


def _read_token(home: NodeHome, name: str) -> str:
    where = f"{home.folder / CONFIG}: field `api.token_file`"
    try:
        token = to_text((home.folder / name).read_bytes()).strip()
    except (OSError, ValueError):
        # The name is left out: it may be the token itself, put there by mistake.
        raise DocumentError(f"{where}: it names no readable text file in {home.folder}") from None
    if len(token) < MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
        raise DocumentError(
            f"{where}: a token is one line of {MIN_TOKEN_LENGTH} or more ASCII characters"
        )
    return token


def _shown(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"
