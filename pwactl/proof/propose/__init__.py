"""Searches for levels, rates and witnesses. None is trusted: whatever they find is checked."""
