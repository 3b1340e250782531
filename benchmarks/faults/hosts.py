"""Hosts in network namespaces, with certificates, on a switch that loses packets. It needs root, iproute2 and openssl.

The kernel's own netem is often not built, so each host has a TUN device, and a thread here carries its packets.
"""

import fcntl
import os
import random
import select
import struct
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

_TUNSETIFF, _IFF_TUN_NO_PI = 0x400454CA, 0x1001


def certify(folder: Path, addresses: dict[str, str]) -> None:
    """A new authority, and for each name a folder as `--tls` takes it."""

    def openssl(subject: str, key: Path, certificate: Path, *more: str | Path) -> None:
        new_key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key)
        command = ["openssl", "req", "-x509", *new_key, "-out", certificate, "-subj", f"/CN={subject}", *more]
        subprocess.run(command, check=True, capture_output=True)

    folder.mkdir(parents=True, exist_ok=True)
    openssl("authority", folder / "ca.key", folder / "ca.pem")
    for name, address in addresses.items():
        (own := folder / name).mkdir()
        (own / "ca.pem").write_bytes((folder / "ca.pem").read_bytes())
        signed = ("-CA", folder / "ca.pem", "-CAkey", folder / "ca.key", "-addext", "basicConstraints=CA:FALSE")
        openssl(name, own / "key.pem", own / "cert.pem", *signed, "-addext", f"subjectAltName=IP:{address}")


def _ip(*words: str) -> None:
    subprocess.run(["ip", *words], check=True)


@contextmanager
def namespace(name: str) -> Iterator[list[str]]:
    """Yields what to put before a command to run it there."""
    name = f"adhocsim-{os.getpid()}-{name}"
    _ip("netns", "add", name)
    try:
        _ip("-n", name, "link", "set", "lo", "up")
        yield ["ip", "netns", "exec", name]
    finally:
        _ip("netns", "delete", name)


class Switch(ExitStack):
    """Enter it inside a namespace of its own. Each host also has a sound cable to that, for its HTTP."""

    def __init__(self, names: Sequence[str], loss: float) -> None:
        super().__init__()
        self.lossy = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
        self.sound = {name: f"10.78.{number}.2" for number, name in enumerate(names, 1)}
        self.enter: dict[str, list[str]] = {}
        self.cut_off: set[str] = set()
        self.carried = self.dropped = 0
        self._loss = loss
        self._devices: dict[str, int] = {}
        self._closed = threading.Event()

    def __enter__(self) -> "Switch":
        for number, name in enumerate(self.lossy, 1):
            self.enter[name] = self.enter_context(namespace(name))
            self._plug_in(name, self.enter[name][-1], number)
        thread = threading.Thread(target=self._carry)
        thread.start()
        self.callback(thread.join)
        self.callback(self._closed.set)
        return self

    def _plug_in(self, name: str, host: str, number: int) -> None:
        self._devices[name] = device = os.open("/dev/net/tun", os.O_RDWR)
        self.callback(os.close, device)
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", b"lossy", _IFF_TUN_NO_PI))
        _ip("link", "set", "lossy", "netns", host)
        _ip("link", "add", "name", f"to{number}", "type", "veth", "peer", "name", "sound", "netns", host)
        _ip("address", "add", f"10.78.{number}.1/24", "dev", f"to{number}")
        _ip("link", "set", f"to{number}", "up")
        for link, address in (("lossy", self.lossy[name]), ("sound", self.sound[name])):
            _ip("-n", host, "address", "add", f"{address}/24", "dev", link)
            _ip("-n", host, "link", "set", link, "up")

    def _carry(self) -> None:
        dice, senders = random.Random(0), {device: name for name, device in self._devices.items()}
        receivers = {bytes(map(int, address.split("."))): name for name, address in self.lossy.items()}
        while not self._closed.is_set():
            for device in select.select(list(senders), [], [], 0.2)[0]:
                packet = os.read(device, 65536)
                receiver = receivers.get(packet[16:20]) if packet[0] >> 4 == 4 else None
                if receiver is None or self.cut_off & {senders[device], receiver}:
                    continue
                if dice.random() < self._loss:
                    self.dropped += 1
                else:
                    self.carried += 1
                    os.write(self._devices[receiver], packet)
