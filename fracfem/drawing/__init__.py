"""Figures of plain arrays. They touch none of matplotlib's global state, and load it late."""
