"""Where a live run's dashboard listens."""

from dataclasses import dataclass

from saddlenet.broker.errors import InputError


@dataclass(frozen=True)
class Address:
    """Where the dashboard listens. Port 0 is any free one."""

    host: str = "127.0.0.1"
    port: int = 0


def address_of(live: bool, listen: str, port: int) -> Address | None:
    """From the options of a command."""
    if not live and Address(listen, port) != Address():
        raise InputError("--port and --listen are for the dashboard; add --live")
    return Address(listen, port) if live else None
