"""What a network does to messages: its description, the link model that every engine shares, and the counts."""
