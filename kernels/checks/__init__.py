"""What a chain checks beside its steps, so that no wrong answer goes without a warning."""
