"""The equations on a mesh: the edge scheme, walls, interfaces, and their balance."""
