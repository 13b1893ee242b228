"""A user's source and wishes, taken through to a checked controller."""
