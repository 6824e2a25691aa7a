"""Relaxed ADMM on the dual problem: the default method."""

from saddlenet.agents.algorithms.dual_admm.method import DualADMM

__all__ = ["DualADMM"]
