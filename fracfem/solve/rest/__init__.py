"""The solve at rest."""
