"""Set-up: from a scenario and an algorithm to what each agent and the broker are given."""
