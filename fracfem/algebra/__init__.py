"""Newton's method on PETSc, and the totals that it keeps. It knows no physics."""
