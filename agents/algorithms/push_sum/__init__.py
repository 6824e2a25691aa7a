"""Projected push-sum gradient descent-ascent."""

from saddlenet.agents.algorithms.push_sum.method import PushSum

__all__ = ["PushSum"]
