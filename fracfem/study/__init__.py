"""Questions that take many solves: refinement and fits."""
