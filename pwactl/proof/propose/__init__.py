"""Searches for levels, rates and witnesses. The kernel checks whatever they find."""
