"""Measures how far the agents are from an optimum, and gives the verdict. `verifier.py` has the interface."""
