"""CurveZMQ keys, and the allow-list that every listening socket checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Keys:
    """One party's key pair, and the public keys of those it talks to."""

    public: str
    secret: str
    broker: str
    agents: dict[int, str]

    def may_speak_as(self, key: str, agent: int) -> bool:
        """Return whether `key` is the public key that is listed for this agent."""
        return self.agents.get(agent) == key


def new_key_pair() -> tuple[str, str]:
    """Return a new public key and its secret key, in ZeroMQ's text form (Z85)."""
    import zmq  # a launcher on one machine needs no keys, and starts sooner without it

    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()
