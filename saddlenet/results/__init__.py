"""What a run leaves: the result, its trace, run folders and the central reference."""
