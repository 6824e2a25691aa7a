"""Work that takes many runs: comparisons of methods, and the papers' figures."""
