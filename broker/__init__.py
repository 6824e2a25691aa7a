"""The network layer: the wire format, the link model, the transport and the broker. It knows no algorithm."""
