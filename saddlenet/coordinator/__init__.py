"""The state machine of a run, and what it keeps track of. Nothing here does any I/O."""
