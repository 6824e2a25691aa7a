"""A graph from a user's file, in any of the usual formats."""
