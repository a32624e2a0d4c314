"""The folder of a run: its result files and its checkpoint."""
