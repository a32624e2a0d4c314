"""Tables of measured values."""
