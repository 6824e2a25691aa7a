"""Published methods to measure others against. See docs/baselines.md."""
