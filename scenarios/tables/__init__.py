"""Tables as people save them, and the series over time that they hold."""
