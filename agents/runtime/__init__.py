"""What runs an algorithm in one agent: the process, its drivers, history, peers and evidence."""
