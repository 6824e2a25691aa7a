"""Randomized gossip (Boyd, Ghosh, Prabhakar and Shah). Each step pairs neighbours at random, and each pair averages:

    x_i, x_j ← (x_i + x_j) / 2

Only the pairs send. Each agent starts at the minimizer of its own cost, as in `consensus`.
"""

from dataclasses import replace

from saddlenet.agents.algorithms.base import Plan, Setup
from saddlenet.agents.algorithms.baselines.consensus import Consensus


class Gossip(Consensus):
    """Baseline: averaging in random pairs, for problems whose optimum is the mean of the agents' own minimizers."""

    graphs = "undirected"

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return replace(super().plan(setup), pairwise=True)
