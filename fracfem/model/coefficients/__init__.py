"""Coefficients: the forms that users give them in, and their values at places and times."""
