"""The stationary solver, the time schemes and their step control."""
