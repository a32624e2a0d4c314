"""All that is read or written: cases, meshes, tables, results, checkpoints and plots."""
