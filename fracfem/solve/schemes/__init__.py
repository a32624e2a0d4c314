"""The time schemes, one a file, and what they share."""
