"""A user's model as bytes that travel, and as the problem built from them."""
