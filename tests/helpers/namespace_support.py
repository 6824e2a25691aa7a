"""Hosts that are network namespaces on one bridge. They have no route to anything else."""

import os
import re
import secrets
import shutil
import signal
import statistics
import subprocess
import tempfile
from contextlib import contextmanager, suppress

from deployment_support import PATH, unavailable


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


class Hosts:
    """Host NAME is known to the others as NAME.example."""

    def __init__(self, names, folder):
        self.folder, self._prefix = folder, f"sn{secrets.token_hex(3)}"
        self.addresses = {name: f"10.77.0.{k}" for k, name in enumerate(names, 1)}
        self._made, self._processes, self._filters, self._hubs = [], [], [], []

    def build(self):
        lines = [f"{address} {name}.example {name}\n" for name, address in self.addresses.items()]
        (self.folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(lines))
        (self.folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        for name in ("switch", *self.addresses):
            ip("netns", "add", self._space(name))
            self._made.append(self._space(name))
            self.ip(name, "link set lo up")
        self.ip("switch", "link add br0 up type bridge")
        for name, address in self.addresses.items():
            self.ip("switch", f"link add to-{name} up master br0 type veth peer name eth0 netns {self._space(name)}")
            self.ip(name, f"address add {address}/24 dev eth0")
            self.ip(name, "link set eth0 up")

    def _space(self, name):
        return f"{self._prefix}-{name}"

    def ip(self, name, command):
        return ip("-n", self._space(name), *command.split())

    def isolate(self, names):
        """These can no longer reach each other, only the rest."""
        for name in names:
            self.ip("switch", f"link set to-{name} type bridge_slave isolated on")

    def impair(self, name, one_way_ms, loss=0.0):
        """Delay all packets to and from this host, and lose a share of those that reach it.

        wirefilter stands in for netem, which not every kernel has.
        """
        if not all(map(shutil.which, ("vde_switch", "wirefilter", "nft", "ping"))):
            unavailable("vde-switch, vde-wirefilter, nftables and ping are not all installed")
        self.ip("switch", f"link add br-{name} up type bridge")
        self.ip("switch", f"link set to-{name} master br-{name}")
        for tap, bridge in ((f"a-{name}", f"br-{name}"), (f"b-{name}", "br0")):
            self.ip("switch", f"tuntap add {tap} mode tap")
            self.ip("switch", f"link set {tap} master {bridge} up")
        hub = tempfile.mkdtemp(prefix="sn-hub-")  # a socket's path must be short
        self._hubs.append(hub)
        for script in (
            f"exec vde_switch --hub --tap a-{name} --sock {hub}/s",
            f"until [ -e {hub}/s/ctl ]; do sleep 0.1; done; exec wirefilter -v {hub}/s:tap://b-{name} -d {one_way_ms}",
        ):
            streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            self._filters.append(
                subprocess.Popen(["ip", "netns", "exec", self._space("switch"), "sh", "-c", script], **streams)
            )
        self.lose(name, loss)

    def lose(self, name, share):
        rule = f"iifname eth0 numgen random mod 1000 < {round(1000 * share)} drop" if share < 1 else "iifname eth0 drop"
        table = f"flush ruleset\ntable ip loss {{\nchain in {{\ntype filter hook input priority 0\n{rule}\n}}\n}}\n"
        subprocess.run(["ip", "netns", "exec", self._space(name), "nft", "-f", "-"], input=table, text=True, check=True)

    def ping(self, name, other, count=30):
        """The median round trip, in ms."""
        printed = self.run(name, f"ping -n -i 0.05 -c {count} -w 60 {self.addresses[other]}")[0]
        return statistics.median(map(float, re.findall(r"time=([\d.]+)", printed)))

    def start(self, name, command, inside=".", **variables):
        """The mounts are private to the command, which runs in the folder `inside`."""
        script = (
            f"echo {name} > /proc/sys/kernel/hostname; mount --bind hosts /etc/hosts; "
            f"mount --bind resolv.conf /etc/resolv.conf; cd {inside}; exec {command}"
        )
        process = subprocess.Popen(
            ["ip", "netns", "exec", self._space(name), "unshare", "--uts", "--mount", "sh", "-ec", script],
            cwd=self.folder,
            env=os.environ | {"PATH": PATH} | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        self._processes.append(process)
        return process

    def run(self, name, command, status=0, **variables):
        return ended(self.start(name, command, **variables), status)

    def remove(self):
        for space in self._made:
            while pids := ip("netns", "pids", space).split():
                for pid in pids:
                    with suppress(ProcessLookupError):
                        os.kill(int(pid), signal.SIGKILL)
            ip("netns", "delete", space)
        for process in self._filters:
            process.kill()
            process.communicate()
        for hub in self._hubs:
            shutil.rmtree(hub)
        for process in self._processes:
            process.kill()
            process.wait()
            process.stdout.close()
            process.stderr.close()


def ended(process, status=0):
    """Its standard output and error."""
    streams = process.communicate(timeout=300)
    assert process.returncode == status, streams
    return streams


@contextmanager
def hosts_on_a_bridge(names, folder):
    probe = ["unshare", "--net", "--mount", "ip", "link", "add", "br0", "type", "bridge"]
    if not (shutil.which("ip") and shutil.which("unshare")) or subprocess.run(probe, capture_output=True).returncode:
        unavailable("network namespaces need Linux, root and iproute2")
    hosts = Hosts(names, folder)
    try:
        hosts.build()
        yield hosts
    finally:
        hosts.remove()
