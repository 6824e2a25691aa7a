"""The central solution, which no agent sees.

It measures a run's error, refuses a problem that has no optimum, and may overrule a verdict.
"""
