"""Runs a kernel over all seeds, split between threads."""

import functools
import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from torch import Tensor

from torchlqr.envs.linear import LinearEnv
from torchlqr.jit import LARGEST_SPECIALISED, Seeds, Sizes, compiled
from torchlqr.kernels.lanes import PLAIN, WIDTH
from torchlqr.kernels.simulator import plant_arrays
from torchlqr.linalg import Array


class Launcher:
    """The fused engine of one environment."""

    def __init__(self, env: LinearEnv, threads: int) -> None:
        self.env = env
        self.size = Sizes.of(env.num_states, env.num_inputs)
        seeds = len(env.seeds)
        self.helpers = min(threads, seeds) - 1  # threads beside the caller's
        # The rows of a large plant fill the registers by themselves.
        width = WIDTH if self.size.d <= LARGEST_SPECIALISED else PLAIN
        parts = min(math.ceil(seeds / (max(width, 1) * threads)) * threads, seeds)
        edges = [seeds * i // parts for i in range(parts + 1)]
        self.groups = [Seeds(first, end - first, width) for first, end in itertools.pairwise(edges)]
        self.lone_groups = self.groups
        if width != PLAIN and parts == seeds:
            self.lone_groups = [group._replace(width=1) for group in self.groups]
        self.code: dict[Callable[..., None], Callable[..., None]] = {}

    def __call__(
        self,
        kernel: Callable[..., None],
        steps: int,
        *arguments: Any,
        general: bool = False,
        lone: bool = False,
    ) -> None:
        """Take `steps` steps for each seed. Tensors go in as arrays that share their memory.

        `general` asks for one build for all sizes. `lone` asks for a second build, for a seed that
        is alone on its thread, where idle lanes would cost up to a third of the time.
        """
        rest = (steps, plant_arrays(self.env), *_as_arrays(arguments))
        groups = self.lone_groups if lone else self.groups
        if kernel not in self.code:
            self.code[kernel] = compiled(kernel, self.size, groups[0], *rest, general=general)
        # Threads take groups as they come free, so a slow core does not hold up the others.
        code, waiting = self.code[kernel], iter(groups)

        def work() -> None:
            for seeds in waiting:
                code(self.size, seeds, *rest)

        tasks = [_pool(self.helpers, os.getpid()).submit(work) for _ in range(self.helpers)]
        work()
        for task in tasks:
            if not task.cancel():
                task.result()


class Handed(NamedTuple):
    """The arrays in which an `Agent` leaves each sample."""

    z: Array
    x_next: Array
    cost: Array  # one entry
    sigma: Array  # the exploration's deviations, for a method that also draws the next action


def bind(kernel: Callable[..., None], handed: Handed, *arguments: Any) -> Callable[[int], None]:
    """Step t of a kernel for one seed, with `handed` in place of a plant. One build serves all."""
    size = Sizes.of(len(handed.x_next), len(handed.sigma))
    bound = (size, Seeds(0, 1, PLAIN), 1, None, handed, *_as_arrays(arguments))
    return functools.partial(compiled(kernel, *bound, 0, general=True), *bound)


def _as_arrays(arguments: tuple[Any, ...]) -> list[Any]:
    # The compiled code does not check its arguments again.
    assert all(each.is_contiguous() for each in arguments if isinstance(each, Tensor))
    return [each.numpy() if isinstance(each, Tensor) else each for each in arguments]


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own pool."""
    return ThreadPoolExecutor(workers)
