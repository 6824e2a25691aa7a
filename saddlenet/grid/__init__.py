"""This package holds everything that a run of a power flow needs beyond a generic run.

It is a plug-in: see `planning/plugins.py`. The model itself is in `scenarios/power_flow/`, and the part that an agent's
process needs is in `agents/grid/`.

A grid is solved in one of two forms. In the sparse form, `Problem.areas` has an `Area` of sparse matrices for each
agent. In the dense form, which only DC grids have, `Problem.areas` is empty and the grid is an ordinary convex problem.
"""
