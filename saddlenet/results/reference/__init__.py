"""The central solution. It measures the error, refuses a bad problem, and may overrule a verdict. No agent sees it."""
