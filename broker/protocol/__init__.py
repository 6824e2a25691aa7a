"""What the processes send each other: typed control messages, the wire format, and the bodies of data frames."""
