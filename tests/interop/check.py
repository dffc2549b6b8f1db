"""Check `ccast run` against servers that share no code with its clients. It is not part of the test suite.

    python tests/interop/check.py [modbus] [opcua] [--folder FOLDER]

It installs node-opcua and Debian's libmodbus into a scratch folder, and needs apt, a C compiler, Node 20 and openssl.

Each server is a PLC on the real clock, with two coupled lags, its own loop and a watchdog, and is itself the witness.
It prints `ready`, `state local|remote|shed`, `input J VALUE` for each input written, and `handshake` for any other
write. It obeys `setpoints A B`, `enable 0|1`, `broken 0|1` (the second sensor) and `refusing 0|1` (the inputs), and
answers every line with `outputs A B`.
"""

import argparse
import json
import os
import platform
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
NODE_OPCUA = "node-opcua@2.182.2"
PATIENCE = 600  # seconds; the first run compiles
LOWEST, HIGHEST, RATE = 0, 10, 0.7  # as in kiln.toml
PRINTED = 1e-7  # the rounding of the numbers that a server prints
PASSWORD = secrets.token_hex()
LOGIN = {"CCAST_OPCUA_USER": "operator", "CCAST_OPCUA_PASSWORD": PASSWORD}
CERTIFY = [  # the command in docs/live.md
    *["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "730", "-subj", "/CN=ccast"],
    *["-keyout", "ccast.key", "-out", "ccast.pem", "-addext", "subjectAltName=URI:urn:ccast:run"],
    *["-addext", "keyUsage=digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"],
    *["-addext", "extendedKeyUsage=clientAuth,serverAuth", "-addext", "basicConstraints=critical,CA:FALSE"],
]
MISTAKES = {  # in the scenario: what is there, what is put in its place, and what the message must say
    "modbus": [
        ("input:100", "input:900", "live.tags.outputs[0] (input:900)"),
        ('"holding:10", type = "float32"', '"holding:10", type = "float64"', "overlaps live.tags.inputs[0]"),
        ('"holding:10"', '"input:10"', "live.tags.inputs[0] (input:10) is read-only"),
        ('"little"', '"big"', "word_order"),
        ("unit = 7", "unit = 1", "live.modbus.unit 1"),
    ],
    "opcua": [
        ("Kiln.Level", "Kiln.Levl", "live.tags.outputs[0] (ns=1;s=Kiln.Levl)"),
        ('Burner", scale', 'Burner", type = "float32", scale', "the server's is int16"),
        ('Kiln.Valve"', 'Kiln.ValveAt"', "live.tags.inputs[0] (ns=1;s=Kiln.ValveAt) is read-only"),
        ('"encrypt"', '"none"', 'security = "encrypt"'),
    ],
}


class Server:
    def __init__(self, command: list[str]) -> None:
        self._command = command
        self.start()

    def start(self) -> None:
        self.lines: list[str] = []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(self._command, **pipes, text=True, env=os.environ | {"PLC_PASSWORD": PASSWORD})
        threading.Thread(target=self._listen, args=(self.process, self.lines), daemon=True).start()
        until(lambda: "ready" in self.lines or self.process.poll() is not None)

    @staticmethod
    def _listen(process: subprocess.Popen, lines: list[str]) -> None:
        for line in process.stdout:
            lines.append(line.strip())

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def said(self, word: str) -> list[list[str]]:
        return [line.split()[1:] for line in list(self.lines) if line.partition(" ")[0] == word]

    def tell(self, line: str = "") -> np.ndarray:
        """Returns the true outputs."""
        answers = len(self.said("outputs"))
        print(line, file=self.process.stdin, flush=True)
        until(lambda: len(self.said("outputs")) > answers)
        return np.array(self.said("outputs")[-1], float)

    def reaches(self, state: str) -> None:
        until(lambda: self.said("state")[-1] == [state])

    def writes(self, ticks: int) -> None:
        """Wait for the inputs of so many more ticks."""
        enough = len(self.said("input")) + 2 * ticks
        until(lambda: len(self.said("input")) >= enough)

    def check_limits(self) -> int:
        """A move counts from the write before it, unless the PLC had control in between. Returns the writes."""
        last: dict[str, float] = {}
        for line in self.lines:
            if line in ("state local", "state shed"):
                last.clear()
            elif line.startswith("input "):
                _, j, text = line.split()
                value = float(text)
                assert LOWEST <= value <= HIGHEST and abs(value - last.get(j, value)) <= RATE + PRINTED, (line, last)
                last[j] = value
        return len(self.said("input"))


def until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)


def call(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)


def install_modbus() -> list[str]:
    call("apt-get", "download", "-qq", "libmodbus5", "libmodbus-dev")
    for package in Path().glob("libmodbus*.deb"):
        call("dpkg", "--extract", package, "debian")
    library = Path(f"debian/usr/lib/{platform.machine()}-linux-gnu").resolve()
    paths = ["-Idebian/usr/include/modbus", f"-L{library}", f"-Wl,-rpath,{library}"]
    call("cc", "-Wall", "-O1", HERE / "plc.c", "-o", "plc", *paths, "-lmodbus", "-lm")
    return ["./plc"]


def install_opcua() -> list[str]:
    call("npm", "install", "--prefix", ".", "--no-audit", "--no-fund", "--ignore-scripts", NODE_OPCUA)
    shutil.rmtree("pki", ignore_errors=True)
    shutil.copy(HERE / "plc.js", ".")
    subprocess.run(CERTIFY, check=True, capture_output=True)
    return ["node", "plc.js"]


class Check:
    def __init__(self, protocol: str, server: Server, port: int) -> None:
        self.protocol = protocol
        self.server = server
        self.url = f"modbus://127.0.0.1:{port}" if protocol == "modbus" else f"opc.tcp://127.0.0.1:{port}/kiln"
        self.out = Path(tempfile.mkdtemp(prefix=f"{protocol}-run-", dir="."))

    @contextmanager
    def running(self, options: str, change: tuple[str, str] = ("", ""), **login: str) -> Iterator[subprocess.Popen]:
        Path("changed.toml").write_text((HERE / f"{self.protocol}.toml").read_text().replace(*change, 1))
        command = [sys.executable, "-m", "sim.cli", "run", "changed.toml", "--url", self.url, "--out", str(self.out)]
        with open("messages.txt", "w") as messages:
            streams = {"stdout": subprocess.PIPE, "stderr": messages, "env": os.environ | LOGIN | login}
            with subprocess.Popen([*command, "--json", *options.split()], **streams) as process:
                try:
                    yield process
                finally:
                    process.kill()

    def ended(self, process: subprocess.Popen) -> dict:
        printed = process.communicate(timeout=PATIENCE)[0]
        assert process.returncode == 0, (printed, Path("messages.txt").read_text())
        return json.loads(printed)

    def run(self, options: str, change: tuple[str, str] = ("", "")) -> dict:
        with self.running(options, change) as process:
            return self.ended(process)

    def refused(self, words: str, change: tuple[str, str] = ("", ""), **login: str) -> None:
        with self.running("--mode auto --ticks 1", change, **login) as process:
            assert process.wait(PATIENCE)
        message = Path("messages.txt").read_text().strip()
        assert words in message and not any(secret in message for secret in (PASSWORD, *login.values())), message
        assert not self.server.said("input") and not self.server.said("handshake")
        self.passed(message)

    def journal_says(self, words: str) -> None:
        until(lambda: words in (self.out / "journal.csv").read_text("utf-8").splitlines()[-1])

    def passed(self, what: str) -> None:
        print(f"{self.protocol}: {what}", flush=True)

    def mistakes(self) -> None:
        if self.protocol == "opcua":
            self.refused("trust live.opcua.certificate")
            self.server.stop()
            for rejected in Path("pki/rejected").iterdir():
                rejected.rename(Path("pki/trusted/certs") / rejected.name)
            self.server.start()
            self.refused("CCAST_OPCUA_PASSWORD", CCAST_OPCUA_PASSWORD="not the password")
        for old, new, words in MISTAKES[self.protocol]:
            self.refused(words, (old, new))

    def modes(self) -> None:
        tested = self.run("--mode test")
        assert tested["informative"], tested
        self.passed(f"test was informative after {tested['ticks']} ticks")
        written = len(self.server.said("input"))
        changes = [("", "")]
        if self.protocol == "opcua":
            policies = ("Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
            changes += [('"encrypt"', f'"encrypt"\npolicy = "{policy}"') for policy in policies]
            changes += [('"encrypt"', '"sign"')]
        for change in changes:
            assert self.run("--mode advise --ticks 20", change)["writes"] == 0
            assert len(self.server.said("input")) == written
            self.passed(f"advise wrote no input {' '.join(change[1].split())}")
        with self.running("--mode auto") as process:
            self.server.reaches("remote")
            self.server.tell("setpoints 40 -10")  # out of reach, to press the inputs against their limits
            self.server.writes(30)
            self.server.tell("setpoints 15 8")
            self.server.writes(80)
            outputs = self.server.tell()
            process.send_signal(signal.SIGTERM)
            controlled = self.ended(process)
        assert abs(outputs - [15, 8]).max() < 0.1 and controlled["fallbacks"] < 0.2, (outputs, controlled)
        assert self.server.said("state")[-1] == ["local"]
        self.passed(f"auto held {outputs.round(2)} for [15 8], and SIGTERM handed control back")

    def faults(self) -> None:
        server = self.server
        with self.running("--mode auto") as process:
            for fault, words in (("broken", "outputs[1]"), ("refusing", "was refused")):
                server.reaches("remote")
                server.tell(f"{fault} 1")
                server.reaches("local")
                self.journal_says(words)
                server.tell(f"{fault} 0")
                self.rearm()
                self.passed(f"{fault}: control went back, and came again with enable")
            server.process.send_signal(signal.SIGSTOP)
            self.journal_says("blind for too long")
            server.process.send_signal(signal.SIGCONT)
            self.rearm()
            self.passed(f"the run outlived a stalled server; all {server.check_limits()} writes kept their limits")
            server.stop()
            self.journal_says("blind for too long")
            server.start()
            self.rearm()
            self.passed("the run outlived a restart of the server")
            process.kill()
        server.reaches("shed")
        resumed = self.run("--mode auto --ticks 20")
        assert resumed["resumed"] and resumed["writes"] and server.check_limits(), resumed
        assert not any(PASSWORD.encode() in path.read_bytes() for path in self.out.rglob("*.*"))
        self.passed("the watchdog shed a killed run, and the next one resumed")

    def rearm(self) -> None:
        self.server.tell("enable 0")
        self.journal_says("enable is off")
        self.server.tell("enable 1")
        self.server.writes(5)


def main() -> None:
    installers = {"modbus": install_modbus, "opcua": install_opcua}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("protocols", nargs="*", default=list(installers), metavar="modbus|opcua")
    parser.add_argument("--folder", type=Path, help="keep the servers and the runs here")
    arguments = parser.parse_args()
    if unknown := set(arguments.protocols) - installers.keys():
        parser.error(f"choose from modbus and opcua, not {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        os.chdir(folder)
        shutil.copy(HERE / "kiln.toml", ".")
        for protocol in arguments.protocols:
            command = installers[protocol]()
            with socket.create_server(("127.0.0.1", 0)) as spare:
                port = spare.getsockname()[1]
            server = Server([*command, str(port)])
            try:
                check = Check(protocol, server, port)
                check.mistakes()
                check.modes()
                check.faults()
            finally:
                server.stop()
    print("All checks passed.")


if __name__ == "__main__":
    main()
