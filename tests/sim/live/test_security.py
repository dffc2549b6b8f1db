"""OPC UA with signing, encryption and a login."""

import logging
import re
import shlex
import shutil
import subprocess
import threading
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from asyncua import ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from live_bench import Bench, Cable, kiln, learned

from sim.live.servers.serving import serving
from sim.live.settings import KEY_PASSWORD, PASSWORD, USER, OpcUaSettings, read_live

SECRET = "correct horse"
WRONG = "battery staple"
KEY_SECRET = "open sesame"


def certify(folder, name):
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    day = timedelta(days=1)
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:{name}")])
    certificate = builder.add_extension(names, critical=False).sign(key, hashes.SHA256())
    locked = serialization.BestAvailableEncryption(KEY_SECRET.encode())
    (folder / f"{name}.der").write_bytes(certificate.public_bytes(serialization.Encoding.DER))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked)
    )


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A server that offers only encryption, and the settings that it was given."""
    folder = tmp_path_factory.mktemp("keys")
    for name in ("run", "plc", "other"):
        certify(folder, name)
    files = {"certificate": "run.der", "private_key": "run.key", "server_certificate": "plc.der"}
    settings = read_live({"opcua": files | {"server_key": "plc.key", "security": "encrypt"}}, folder).opcua
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ((USER, "ann"), (PASSWORD, SECRET), (KEY_PASSWORD, KEY_SECRET)):
            patch.setenv(name, value)
        with serving(kiln({"opcua": settings}), "opc.tcp://127.0.0.1:0", 1.0, threading.Event()) as (_, server):
            yield server, settings


@pytest.fixture
def bench(secured, monkeypatch, tmp_path):
    server, settings = secured
    with closing(Cable(server.address.port)) as cable:

        def make(opcua=None, **changes):
            files = {key: settings.certificate.with_name(name) for key, name in changes.items() if "." in name}
            scenario = kiln({"opcua": opcua or replace(settings, **changes | files)}, model=learned())
            return Bench(monkeypatch, tmp_path, scenario, server, f"opc.tcp://127.0.0.1:{cable.port}")

        make.sent = []
        cable.tap = make.sent.append
        yield make


def test_an_encrypted_run_shows_no_tag_on_the_wire_and_no_secret_anywhere(bench, caplog):
    caplog.set_level(logging.DEBUG)
    plant = bench()
    assert plant.run("auto", ticks=3).writes == 3
    wire = b"".join(bench.sent)
    assert b"Basic256Sha256" in wire and b"heartbeat" not in wire
    left = wire + caplog.text.encode() + b"".join(path.read_bytes() for path in plant.out.rglob("*.*"))
    assert SECRET.encode() not in left and KEY_SECRET.encode() not in left


@pytest.fixture
def signing(secured):
    """The endpoint, while the server also offers one that only signs."""
    inner = secured[0]._server
    inner.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_Sign])
    offered = list(inner.iserver.endpoints), list(inner._policies)
    secured[0]._background.call(inner._setup_server_nodes())  # the one server takes seconds to build
    yield inner.iserver.endpoints[-1]
    inner.iserver.endpoints[:], inner._policies[:] = offered


def test_a_signed_run_shows_its_tags_and_still_hides_the_password(bench, signing):
    assert bench(security="sign").run("auto", ticks=3).writes == 3
    wire = b"".join(bench.sent)
    assert b"heartbeat" in wire and SECRET.encode() not in wire


def test_a_signed_run_refuses_a_server_that_asks_for_the_password_in_clear(bench, signing):
    signing.UserIdentityTokens[0].SecurityPolicyUri = "http://opcfoundation.org/UA/SecurityPolicy#None"
    with pytest.raises(ValueError, match=f'{PASSWORD} in clear.*"encrypt"'):
        bench(security="sign").run("auto", ticks=1)
    assert SECRET.encode() not in b"".join(bench.sent)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_manuals_command_makes_the_certificate_of_an_application(tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "live.md").read_text("utf-8")
    command = re.search(r"^openssl .*?(?=```)", manual, re.S | re.M)[0].replace("\\\n", "")
    subprocess.run(shlex.split(command), cwd=tmp_path, check=True, capture_output=True)
    extensions = x509.load_pem_x509_certificate((tmp_path / "ccast.pem").read_bytes()).extensions
    assert not extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    assert extensions.get_extension_for_class(x509.KeyUsage).value.key_cert_sign


@pytest.mark.parametrize(
    ("environment", "changes", "words"),
    [
        ({PASSWORD: WRONG}, {}, f"refused the login in {USER} and {PASSWORD}"),
        ({USER: "", PASSWORD: ""}, {}, f"no login; set {USER}"),
        ({USER: ""}, {}, f"{USER} is not set"),
        ({KEY_PASSWORD: WRONG}, {}, f"private_key is not a private key, or {KEY_PASSWORD}"),
        ({}, {"private_key": "other.key"}, "private_key is not the key of live.opcua.certificate"),
        ({}, {"certificate": "other.der", "private_key": "other.key"}, "have the server trust live.opcua.certificate"),
        ({}, {"server_certificate": "other.der"}, "is not live.opcua.server_certificate"),
        ({}, {"server_certificate": "absent.der"}, "server_certificate: there is no file"),
        ({}, {"security": "none"}, 'choose from: security = "encrypt" with policy = "Basic256Sha256"$'),
        ({}, {"opcua": OpcUaSettings()}, f"{PASSWORD} could be read on the network"),
    ],
)
def test_a_wrong_login_or_certificate_is_named_without_its_secret(bench, monkeypatch, environment, changes, words):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    plant = bench(**changes)
    with pytest.raises((ValueError, OSError), match=words) as refusal:
        plant.run("auto", ticks=1)
    assert not any(secret in str(refusal.value) for secret in (SECRET, WRONG, KEY_SECRET))
    assert SECRET.encode() not in b"".join(bench.sent)
    assert plant.get([plant.tags.heartbeat]) == [0]


def test_a_password_in_the_scenario_is_refused_and_not_repeated(tmp_path):
    with pytest.raises(ValueError, match=PASSWORD) as refusal:
        read_live({"opcua": {"password": SECRET}}, tmp_path)
    assert SECRET not in str(refusal.value)
