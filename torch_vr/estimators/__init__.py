"""Gradient estimators: the private part of an optimizer that decides which gradient it gets."""

__all__: list[str] = []
