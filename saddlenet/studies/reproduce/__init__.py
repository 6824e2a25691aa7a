"""The papers' experiments and figures. See docs/papers.md."""
