"""Plants, their validation and their files."""
