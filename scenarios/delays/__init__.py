"""A network's delays from what people measure or write: ping, irtt, netem, tables and functions."""
