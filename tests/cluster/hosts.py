"""Test hosts: network namespaces on one bridge, which has no way out."""

import json
import os
import signal
import socket
import subprocess
from contextlib import suppress

from cluster.cases import start

_SUBNET = "10.77.0"


def ip(*words):
    return subprocess.check_output(["ip", *words], text=True)


class Hosts:
    """The test itself is on the bridge too, so it can reach every host that is not cut off."""

    def __init__(self, names, folder, stack):
        links = [name for _, name in socket.if_nameindex()]
        assert links == ["lo"], "this needs a network of its own: run `make test-hosts`"
        self.addresses = {name: f"{_SUBNET}.{n}" for n, name in enumerate(names, 2)}
        self.environment, self._folder, self._stack = {}, folder, stack
        self._name_hosts()
        self._mount("-t", "tmpfs", "none", "/run")  # where `ip` keeps its namespaces
        ip("link", "set", "lo", "up")
        ip("link", "add", "name", "switch", "up", "type", "bridge")
        stack.callback(ip, "link", "delete", "dev", "switch")
        ip("address", "add", f"{_SUBNET}.1/24", "dev", "switch")
        for name, address in self.addresses.items():
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            ip("link", "add", "name", name, "type", "veth", "peer", "name", "eth0", "netns", name)
            stack.callback(ip, "link", "delete", "dev", name)
            ip("link", "set", "dev", name, "master", "switch", "up")
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                ip("-n", name, "link", "set", link, "up")

    def start(self, host, *command, log=None):
        """Under the host's own name, and with a temporary folder of its own."""
        (own := self._folder / host).mkdir(exist_ok=True)
        enter = ["ip", "netns", "exec", host, "unshare", "--uts", "sh", "-c"]
        output = self._stack.enter_context((self._folder / f"{log or host}.log").open("w"))
        process = start(
            *enter, 'hostname "$0" && exec "$@"', host, *command,
            env=self.environment | {"TMPDIR": str(own)},
            cwd=own, stdout=output, stderr=output, start_new_session=True,
        )  # fmt: skip
        self._stack.enter_context(process)
        self._stack.callback(_end, process)
        return process

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def cut_off(self, host):
        """Its link stays up and its packets vanish, so neither side is told."""
        ip("link", "set", "dev", host, "nomaster")

    def join_again(self, host):
        ip("link", "set", "dev", host, "master", "switch")

    def traffic(self, host):
        """The bytes that it has sent and received."""
        (link,) = json.loads(ip("-n", host, "-json", "-stats", "link", "show", "eth0"))
        return link["stats64"]["tx"]["bytes"], link["stats64"]["rx"]["bytes"]

    def _name_hosts(self):
        lines = [f"{address} {name}\n" for name, address in self.addresses.items()]
        files = {
            "hosts": "".join([f"127.0.0.1 localhost {socket.gethostname()}\n", *lines]),
            "resolv.conf": "nameserver 127.0.0.1\n",
        }
        for name, text in files.items():
            (self._folder / name).write_text(text)
            self._mount("--bind", self._folder / name, f"/etc/{name}")

    def _mount(self, *words):
        subprocess.run(["mount", *words], check=True)
        self._stack.callback(subprocess.run, ["umount", "--lazy", words[-1]])


def _end(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
