"""Runs agents that have separate owners. Nobody holds another's cost or key, and the broker learns only sums."""
