"""Numba twins of the hot loops. Each consumes the same noise as its torch version.

A kernel takes (sizes, first seed, end seed, steps, plant arrays, ...) and works in place. It
keeps a seed's state in local arrays while it runs: neighbouring seeds share cache lines.
"""
