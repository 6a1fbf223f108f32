"""What is studied: problems, study files and tables."""
