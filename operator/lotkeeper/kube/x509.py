"""Issues the operator's certificates. No I/O."""

import ipaddress
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_AUTHORITY_LIFETIME = timedelta(days=3650)
_CLOCK_SKEW = timedelta(minutes=5)
_PEM = serialization.Encoding.PEM

Files = Mapping[str, bytes]  # as in a TLS Secret: ca.crt, ca.key, tls.crt, tls.key


def renewed(files: Files, hosts: Sequence[str], lifetime: timedelta, now: datetime) -> dict[str, bytes]:
    """The same files, unless something is missing or has less than a third of its life left."""
    files = dict(files)
    authorities = [found for found in _load(files.get("ca.crt")) if found.not_valid_after_utc > now]
    if not authorities or "ca.key" not in files or not _can_sign(authorities[0], now):
        # The old one stays trusted, and what it signed stays in use, until clients have had time to learn the new.
        key = ec.generate_private_key(ec.SECP256R1())
        authorities.insert(0, _sign(key, key, None, (), now, _AUTHORITY_LIFETIME))
        files |= {"ca.crt": b"".join(found.public_bytes(_PEM) for found in authorities), "ca.key": _private(key)}
    if "tls.key" not in files or not _is_good(_load(files.get("tls.crt")), authorities, hosts, now, lifetime):
        signer = serialization.load_pem_private_key(files["ca.key"], None)
        if not isinstance(signer, ec.EllipticCurvePrivateKey):
            raise ValueError("ca.key in the operator's Secret is not its own; delete the Secret's data")
        key = ec.generate_private_key(ec.SECP256R1())
        files |= {"tls.crt": _sign(key, signer, authorities[0], hosts, now, lifetime).public_bytes(_PEM)}
        files |= {"tls.key": _private(key)}
    return files


def _can_sign(authority: x509.Certificate, now: datetime) -> bool:
    """Return whether the CA is valid now and for long enough. One made while the clock was ahead is not valid yet."""
    return authority.not_valid_before_utc <= now <= authority.not_valid_after_utc - _AUTHORITY_LIFETIME / 3


def validity(certificate_pem: bytes) -> tuple[datetime, datetime]:
    certificate = _load(certificate_pem)[0]
    return certificate.not_valid_before_utc, certificate.not_valid_after_utc


def _load(pem: bytes | None) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem or b"")
    except ValueError:
        return []


def _is_good(
    chain: list[x509.Certificate],
    authorities: list[x509.Certificate],
    hosts: Sequence[str],
    now: datetime,
    lifetime: timedelta,
) -> bool:
    if not chain or chain[0].issuer not in [authority.subject for authority in authorities]:
        return False
    names = chain[0].extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    left = chain[0].not_valid_after_utc - now
    return set(map(_alternative_name, hosts)) <= set(names) and lifetime / 3 < left <= lifetime + _CLOCK_SKEW


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _sign(
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    authority: x509.Certificate | None,
    hosts: Sequence[str],
    now: datetime,
    lifetime: timedelta,
) -> x509.Certificate:
    serial = x509.random_serial_number()
    is_authority = authority is None
    name = f"lotkeeper-ca-{serial:x}" if is_authority else f"lotkeeper-{serial:x}"
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(authority.subject if authority else subject)
        .public_key(key.public_key())
        .serial_number(serial)
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + lifetime)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
    )
    if not is_authority:
        builder = builder.add_extension(x509.SubjectAlternativeName(map(_alternative_name, hosts)), critical=False)
        builder = builder.add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    return builder.sign(signer, hashes.SHA256())


def _private(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
