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
        parts = min(threads, seeds)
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
        run = functools.partial(self.code[kernel], self.size)
        own, *others = self.shares
        tasks = [_pool(len(others), os.getpid()).submit(run, *share, *rest) for share in others]
        run(*own, *rest)
        for task in tasks:
            task.result()


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own pool."""
    return ThreadPoolExecutor(workers)
