"""Proximal Newton methods, which differ in how they minimise the quadratic model."""
