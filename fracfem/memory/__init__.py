"""The compressed history: decaying modes and their state on sites."""
