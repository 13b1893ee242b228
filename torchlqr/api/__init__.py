"""The library as Python programs call it."""
