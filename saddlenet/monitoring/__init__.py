"""What the broker makes of the agents' reports: residuals, liveness, and when to stop."""
