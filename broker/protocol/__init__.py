"""What is said: typed control messages, the wire format, and the bodies of data frames."""
