"""Linear models that do not change in time, solved in the Laplace domain and without steps."""
