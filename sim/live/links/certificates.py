"""Read the certificates and keys of [live.opcua], in PEM or DER, so that a bad one is named before connecting."""

import os
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding

from sim.live.settings import KEY_PASSWORD, OpcUaSettings

PEM = b"-----BEGIN"


class Credentials(NamedTuple):
    """All in DER."""

    certificate: bytes
    key: bytes
    uri: str  # the application's, which must be the one in its certificate
    peer: bytes  # the only certificate that the other side may have


def of_client(settings: OpcUaSettings) -> Credentials:
    return _credentials(settings, "certificate", "private_key", "server_certificate")


def of_server(settings: OpcUaSettings) -> Credentials:
    return _credentials(settings, "server_certificate", "server_key", "certificate")


def _credentials(settings: OpcUaSettings, own: str, key: str, peer: str) -> Credentials:
    certificate = _certificate(settings, own)
    names = [each.value for each in certificate.extensions if isinstance(each.value, x509.SubjectAlternativeName)]
    uris = [uri for name in names for uri in name.get_values_for_type(x509.UniformResourceIdentifier)]
    if not uris:
        raise ValueError(f"live.opcua.{own} has no URI in its subjectAltName; OPC UA needs one, such as urn:ccast:run")
    data = _file(settings, key)
    load = serialization.load_pem_private_key if PEM in data else serialization.load_der_private_key
    try:
        private = load(data, os.environ.get(KEY_PASSWORD, "").encode() or None)
    except (ValueError, TypeError):
        raise ValueError(f"live.opcua.{key} is not a private key, or {KEY_PASSWORD} does not suit it") from None
    if private.public_key() != certificate.public_key():
        raise ValueError(f"live.opcua.{key} is not the key of live.opcua.{own}; name the two that were made together")
    plain = private.private_bytes(Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    trusted = _certificate(settings, peer)
    return Credentials(certificate.public_bytes(Encoding.DER), plain, uris[0], trusted.public_bytes(Encoding.DER))


def _certificate(settings: OpcUaSettings, key: str) -> x509.Certificate:
    data = _file(settings, key)
    try:
        return x509.load_pem_x509_certificate(data) if PEM in data else x509.load_der_x509_certificate(data)
    except ValueError:
        raise ValueError(f"live.opcua.{key} is not a certificate; give one in PEM or DER") from None


def _file(settings: OpcUaSettings, key: str) -> bytes:
    path = getattr(settings, key)
    if path is None:
        raise ValueError(f'live.opcua.{key} is missing; security = "{settings.security}" needs it')
    if not path.is_file():
        raise ValueError(f"live.opcua.{key}: there is no file {path}")
    return path.read_bytes()
