"""The certificate that players are shown."""

import contextlib
import ssl

from steadycast.errors import SteadycastError
from steadycast.server.settings import TlsSettings

_OUT_OF_DATE = {9: "is not valid yet", 10: "has expired"}  # by OpenSSL's X509_V_ERR codes


def server_context(tls: TlsSettings) -> ssl.SSLContext | None:
    if tls.certificate is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.certificate, tls.key, password="")
    except OSError as error:
        files = f"{tls.certificate}" + (f" with {tls.key}" if tls.key else "")
        raise SteadycastError(f"tls.certificate: cannot use {files}: {error}") from None
    return context


def check_dates(tls: TlsSettings) -> None:
    """The standard library reads a certificate's dates only in a handshake, so this holds one in memory."""
    if (context := server_context(tls)) is None:
        return
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname = False
    trusting.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    trusting.load_verify_locations(tls.certificate)
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = trusting.wrap_bio(down, up), context.wrap_bio(up, down, server_side=True)
    try:
        for side in (client, server, client):
            with contextlib.suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLCertVerificationError as error:
        if fault := _OUT_OF_DATE.get(error.verify_code):
            raise SteadycastError(f"tls.certificate: {tls.certificate} {fault}") from None
    except ssl.SSLError as error:
        raise SteadycastError(f"tls.certificate: no handshake with {tls.certificate}: {error}") from None
