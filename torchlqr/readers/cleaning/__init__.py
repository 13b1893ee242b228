"""Preprocessing of a log's rows: order, spacing, angles, stalls and glitches."""
