"""Parses network addresses, and checks what this host's operating system allows.

It imports neither ZeroMQ nor asyncio, because a launcher does not load them.
"""

import ipaddress
import os
import re
import sys
from contextlib import suppress
from functools import lru_cache

from saddlenet.broker.errors import InputError

_OTHER_FILES = 40


def is_posix() -> bool:
    return hasattr(os, "fork") and not sys.platform.startswith("win")


def require_posix(what: str, instead: str) -> None:
    """Raise InputError unless the system is POSIX. The message says that `what` needs it, and suggests `instead`."""
    if not is_posix():
        raise InputError(f"{what} needs Linux, macOS or WSL; here, use {instead}")


def allow_open_files(needed: int = 0) -> None:
    """Raise this process's limit on open files as far as it goes, up to 65,536.

    Raises InputError if the limit leaves no room for `needed` files beside the process's other ones.
    """
    try:
        import resource
    except ImportError:
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (min(2**16, hard if hard > 0 else 2**16), 10_240):  # macOS allows less than it says
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted) if soft > 0 else soft, hard))
            break
    if 0 < (limit := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) < needed + _OTHER_FILES:
        raise InputError(
            f"this process needs about {needed + _OTHER_FILES:,} open files, and its hard limit is {limit:,}; "
            "raise that with `ulimit -n`, or with `ulimits` under Docker"
        )


def split_address(address: str, default_port: int = 0) -> tuple[str, int]:
    """Return the host and the port of `tcp://HOST:PORT`, `HOST:PORT` or `HOST`."""
    match = re.fullmatch(r"(?:tcp://)?([\w.*-]+)(?::(\d{1,5}|\*))?", address, re.ASCII)
    port = default_port if not match or match[2] is None else 0 if match[2] == "*" else int(match[2])
    if not match or port > 65535:
        raise InputError(f"'{address}' is not an address; write tcp://HOST:PORT, with a DNS name or an IPv4 address")
    return "0.0.0.0" if match[1] == "*" else match[1], port


@lru_cache(4096)  # cached because the broker calls this for every link, each time that it sends orders
def is_loopback(host: str) -> bool:
    """Return whether `host` is `localhost` or a loopback address, which only the same machine can reach."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
