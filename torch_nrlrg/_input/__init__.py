"""Reading and checking the caller's arrays and numbers."""
