"""Formulas: from text to values, with their derivatives."""
