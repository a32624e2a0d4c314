"""The model at its sites: all that needs no neighbour."""
