"""Numba twins of the hot loops. Each consumes the same noise as its torch version.

A method's twin is `fused_steps`, which launches a kernel and moves the noise on. A kernel takes
(sizes, seeds, steps, plant arrays, ...). It loads the state of its seeds, one in each SIMD lane,
takes the steps, and stores the state again. It reads like code for one seed, but a choice that
depends on the data is a `where`, not an `if`. A seed that has diverged runs on with its gain held.

For an `Agent`, `bind_update` gives the same code for one seed and one sample, which is handed in.
A method's tuned constants stand with the method, and come as arguments.
"""
