"""Runs a kernel over all seeds, split between threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from torch import Tensor

from torchlqr.envs.linear import LinearEnv
from torchlqr.jit import Sizes, compiled
from torchlqr.kernels.simulator import plant_arrays


class Launcher:
    """The fused engine of one environment."""

    def __init__(self, env: LinearEnv, threads: int) -> None:
        self.env = env
        self.size = Sizes.of(env.num_states, env.num_inputs)
        seeds = len(env.seeds)
        self.helpers = min(threads, seeds) - 1  # threads beside the caller's
        # Threads take shares as they come free, so a slow core does not hold up the others.
        parts = min(8 * threads, seeds) if self.helpers else 1
        self.shares = [(seeds * i // parts, seeds * (i + 1) // parts) for i in range(parts)]
        self.code: dict[Callable[..., None], Callable[..., None]] = {}

    def __call__(self, kernel: Callable[..., None], steps: int, *arguments: Any) -> None:
        """Take `steps` steps for each seed. Tensors go in as arrays that share their memory."""
        # The compiled code does not check its arguments again.
        assert all(each.is_contiguous() for each in arguments if isinstance(each, Tensor))
        arrays = [each.numpy() if isinstance(each, Tensor) else each for each in arguments]
        rest = (steps, plant_arrays(self.env), *arrays)
        if kernel not in self.code:
            self.code[kernel] = compiled(kernel, self.size, 0, 0, *rest)
        code, shares = self.code[kernel], iter(self.shares)

        def work() -> None:
            for first_seed, end_seed in shares:
                code(self.size, first_seed, end_seed, *rest)

        tasks = [_pool(self.helpers, os.getpid()).submit(work) for _ in range(self.helpers)]
        work()
        for task in tasks:
            if not task.cancel():
                task.result()


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own pool."""
    return ThreadPoolExecutor(workers)
