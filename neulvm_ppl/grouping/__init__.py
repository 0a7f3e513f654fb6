"""Units into populations."""
