"""The microscopic model: a lattice and its particles."""
