"""Read a user's table of features and labels."""
