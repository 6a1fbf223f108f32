"""The built-in study files, and the template that `daslice init` copies."""
