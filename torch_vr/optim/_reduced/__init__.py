"""The variance-reduced optimizers. Each names an estimator and a chain of update parts."""
