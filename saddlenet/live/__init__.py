"""A network that stays up: its HTTP API, its dashboard, and the client that `saddlenet control` uses."""
