"""Expressions, inequalities and matrices as users write them."""
