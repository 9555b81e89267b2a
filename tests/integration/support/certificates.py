"""Certificates for tests of TLS, and clients that use them."""

import ssl
import subprocess

from .clients import TextClient
from .cluster import LOOPBACK
from .environment import require_program


def make_keys(directory):
    """NAME.crt and NAME.key, each signed by itself, and other forms of the server's key."""
    def openssl(line):
        subprocess.run([require_program("openssl"), *line.split()], cwd=directory, check=True,
                       capture_output=True)

    for name in ("server", "renewed", "client"):
        openssl(f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} "
                f"-addext subjectAltName=IP:{LOOPBACK} -keyout {name}.key -out {name}.crt")
    openssl("pkey -in server.key -outform DER -out server.der")
    openssl("pkey -in server.key -aes128 -passout pass:sesame -out locked.key")
    (directory / "both.pem").write_text(
        (directory / "server.crt").read_text() + (directory / "server.key").read_text())
    return directory


def tls_flags(keys):
    return ["-Z", "-o", f"ssl_chain_cert={keys}/server.crt,ssl_key={keys}/server.key"]


def connect_tls(node, keys, trusts="server", identity=None, newest=None, kind=TextClient):
    context = ssl.create_default_context(cafile=keys / f"{trusts}.crt")
    if identity:
        context.load_cert_chain(keys / f"{identity}.crt", keys / f"{identity}.key")
    if newest:
        context.maximum_version = newest
    return kind(context.wrap_socket(node.open_socket(), server_hostname=LOOPBACK))


def is_served(*arguments, **options):
    try:
        with connect_tls(*arguments, **options) as client:
            return client.set("key", "value") == b"STORED"
    except (ssl.SSLError, ConnectionError):
        return False
