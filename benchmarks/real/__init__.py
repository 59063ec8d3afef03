"""Optimizers on real data, judged by held-out error and processor time."""
