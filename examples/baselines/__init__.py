"""The two methods that the paper compares itself with. They are peers, not parts, of pwactl."""
