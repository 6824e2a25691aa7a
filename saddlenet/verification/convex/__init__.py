"""The verifier of a convex problem whose agents send samples."""
