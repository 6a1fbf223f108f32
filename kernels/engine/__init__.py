"""The compiled loop that runs one fixed kernel."""
