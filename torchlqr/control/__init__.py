"""Textbook control, which knows nothing of files or runs."""
