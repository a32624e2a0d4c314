"""What is solved: waiting laws, interactions, boundaries and formulas."""
