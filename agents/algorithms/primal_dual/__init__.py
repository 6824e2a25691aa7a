"""The primal-dual subgradient methods DLPDS and DPPDS."""

from saddlenet.agents.algorithms.primal_dual.method import DLPDS, DPPDS

__all__ = ["DLPDS", "DPPDS"]
