"""A `Plant` as a Gymnasium environment, for use with other libraries."""

from typing import Any

import numpy as np

from torchlqr.control.plant import Plant
from torchlqr.errors import missing_extra
from torchlqr.linalg import Array, psd_root

try:
    import gymnasium
except ImportError:
    raise missing_extra("PlantEnv", "gym") from None


class PlantEnv(gymnasium.Env[Array, Array]):
    """The observation is x, from x0 ~ N(0, D0); the reward is minus the cost. It never ends."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._root = plant, psd_root(plant.D0)
        self._x = np.zeros(plant.num_states)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self._x.shape, np.float64)
        self.action_space = gymnasium.spaces.Box(-np.inf, np.inf, (plant.num_inputs,), np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._x = self._noise()
        return self._x.copy(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        z = np.concatenate([self._x, np.ravel(action)])
        self._x = self._plant.AB @ z + self._noise()
        return self._x.copy(), -float(z @ self._plant.W @ z), False, False, {}

    def _noise(self) -> Array:
        return self._root @ self.np_random.standard_normal(len(self._x))
