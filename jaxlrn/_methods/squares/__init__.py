"""Least squares on a matrix of low rank: fits, their convex relaxations, and bounds."""
