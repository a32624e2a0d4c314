"""Geometry, with no physics: domains, sites, probes and refinement."""
