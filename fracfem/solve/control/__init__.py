"""Adaptive steps, and the promise on the error in time."""
