"""Solvers for an agent's own problem:  argmin cost(x) + g'x  over its region, for one g after another."""
