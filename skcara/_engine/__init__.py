"""A call becomes blocks, and blocks become a result."""
