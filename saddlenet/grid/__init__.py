"""Everything that a run of a power flow needs beyond a generic run. It is a plug-in: see `planning/plugins.py`.

The model itself is in `scenarios/power_flow/`, and the part that an agent's process needs is in `agents/grid/`.
"""
