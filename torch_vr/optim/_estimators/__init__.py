"""Gradient estimators: the part of an optimizer that decides which gradient it gets."""
