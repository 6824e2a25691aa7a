"""The dual proximal gradient family: DDPG, CDPG and Asyn-DDPG."""

from saddlenet.agents.algorithms.dual_proximal.method import CDPG, DDPG, AsynDDPG

__all__ = ["CDPG", "DDPG", "AsynDDPG"]
