"""Hosts on this machine: each has a network namespace, and a disk that no other one sees."""

import contextlib
import socket
import subprocess
from pathlib import Path

import pytest

from tests.runners.cluster import kill, wait_for

BRIDGE = "10.77.0.1"  # the test's own address among the hosts


def _ip(line, enter=()):
    subprocess.run([*enter, "ip", *line.split()], check=True, capture_output=True)


class Host:
    """On it, the folder `private` is an empty disk of its own. From here, that disk is `folder`."""

    def __init__(self, number, private, stack):
        self.address, self.private = f"10.77.0.{number + 1}", private
        script = f'mount -t tmpfs disk "$0" && touch "$0/host-{number}" && exec sleep infinity'
        holder = subprocess.Popen(["unshare", "-nm", "sh", "-c", script, private], start_new_session=True)
        stack.callback(kill, holder)
        self.folder = Path(f"/proc/{holder.pid}/root{private}")
        self.enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount", f"--wdns={private}"]
        wait_for((self.folder / f"host-{number}").exists, "a host's disk", 20)
        _ip(f"link add name host{number} type veth peer name eth0 netns {holder.pid}")
        _ip(f"link set host{number} master hosts up")
        for line in ("link set lo up", f"address add {self.address}/24 dev eth0", "link set eth0 up"):
            _ip(line, self.enter)


@contextlib.contextmanager
def separate_hosts(count, private):
    """They reach each other and `BRIDGE`, and nothing else. The machine's own network is never touched."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.skip(
            "separate hosts need a network namespace around the tests, which this system does not allow"
        )
    with contextlib.ExitStack() as stack:
        try:
            _ip("link add name hosts type bridge")
            stack.callback(_ip, "link delete hosts")
            _ip(f"address add {BRIDGE}/24 dev hosts")
            _ip("link set hosts up")
            hosts = [Host(number, private, stack) for number in range(1, count + 1)]
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.skip(f"this system does not allow namespaces that are joined by a bridge: {error}")
        yield hosts
