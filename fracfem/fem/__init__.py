"""Space: meshes, sites, weak forms, the Newton solve and probes."""
