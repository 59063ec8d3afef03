"""The matrices and iterations that all the solvers share. Import its modules directly."""
