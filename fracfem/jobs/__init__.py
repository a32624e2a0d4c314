"""From a case file to a folder of results: what the commands do, callable from Python."""
