"""Photobleaching: a ladder of models for a recovery, and the verdict between them."""
