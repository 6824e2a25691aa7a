"""What several algorithm families use. Nothing here knows any one of them."""
