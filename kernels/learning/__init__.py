"""What is fitted to a posterior before its chains are kept."""
