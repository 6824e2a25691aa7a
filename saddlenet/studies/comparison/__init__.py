"""Run one scenario over algorithms, networks, parameter values and seeds. See docs/comparing.md."""
