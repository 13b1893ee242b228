"""What holds for every method: two engines, one result; one seed, one stream; any device."""

import re

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import SMALL, column, plant, random_plant, session
from torchlqr import learn
from torchlqr.jit import LARGEST_SPECIALISED
from torchlqr.training import session as sessions
from torchlqr.training.config import bundled, defaults
from torchlqr.training.session import locate_method

WITH_KERNEL = [name for name in SMALL if locate_method(defaults("algo", name)).has_kernel()]
VARIANTS = [(name, {}, "auto") for name in WITH_KERNEL] + [
    ("single_timescale", {}, "burn_in"),
    ("single_timescale", {}, "trajectory"),
    ("single_timescale", {"critic_radius": 2, "cost_radius": 5}, "trajectory"),
    ("double_loop", {"carry_critic": "none", "primal_radius": 1, "dual_radius": 3}, "auto"),
    ("double_loop", {"carry_critic": "average"}, "auto"),
    ("zeroth_order", {"estimator": "one_point", "actor_step": 1e-5, "natural": False}, "auto"),
    ("zeroth_order", {"estimator": "two_point", "process_noise": True}, "auto"),
]


def small(algo, known=None, settings=None, **options):
    samples, usual = SMALL[algo]
    samples *= 11 if options.get("sampler") == "burn_in" else 1
    return learn(known or plant(), algo, samples, settings=usual | (settings or {}), **options)


def assert_same(first, second, tolerance):
    assert first.actor.K.abs().max() > 1e-6
    np.testing.assert_allclose(first.actor.K.cpu(), second.actor.K.cpu(), rtol=0, atol=tolerance)
    if first.critic is not None:
        weights = first.critic.weight.cpu(), second.critic.weight.cpu()
        np.testing.assert_allclose(*weights, rtol=0, atol=tolerance)


def test_every_bundled_method_is_covered():
    assert sorted(SMALL) == bundled("algo")


@pytest.mark.parametrize(("algo", "settings", "sampler"), VARIANTS)
def test_engines_agree(algo, settings, sampler):
    known = random_plant(1, 4, 3)
    fused, plain = (
        small(algo, known, settings, sampler=sampler, engine=engine, num_seeds=2)
        for engine in ("fused", "torch")
    )
    assert (fused.summary["engine"], plain.summary["engine"]) == ("fused", "torch")
    assert fused.summary["notes"] == plain.summary["notes"]
    assert_same(fused, plain, 1e-9)


@pytest.mark.parametrize(
    "algo", ["single_timescale", "preconditioned", "zeroth_order", "double_loop"]
)
def test_engines_agree_beyond_the_specialised_sizes(algo):
    known = random_plant(2, LARGEST_SPECIALISED - 1, 2)
    settings = {"warm_up": 4} if algo == "preconditioned" else {}
    assert_same(*(small(algo, known, settings, engine=e) for e in ("fused", "torch")), 1e-9)


@pytest.mark.parametrize("algo", SMALL)
def test_a_seed_ignores_other_seeds_threads_and_measuring(algo):
    among = small(algo, num_seeds=10, threads=2).actor.K[3]
    assert torch.equal(small(algo, num_seeds=10, threads=1, measurements=7).actor.K[3], among)
    alone = small(algo, seed=3).actor.K[0]
    # Torch's batched algebra may round differently in a batch of another size.
    exact = algo in ("single_timescale", "two_timescale")
    np.testing.assert_allclose(alone, among, rtol=0, atol=0 if exact else 1e-11)


@pytest.mark.parametrize("algo", SMALL)
def test_float32_follows_float64(algo):
    single = small(algo, dtype="float32")
    assert (single.actor.K.dtype, single.summary["engine"]) == (torch.float32, "torch")
    np.testing.assert_allclose(single.K, small(algo).K, atol=2e-3)


class OnlyMeta(TorchDispatchMode):
    """Fails on any operation that mixes in a CPU tensor. Reading a meta value fails by itself."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls.append(function.overloadpacket.__name__)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        if function not in (torch.ops.aten.lift_fresh.default, torch.ops.aten.to.device):
            assert all(each.is_meta for each in tensors), function
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("algo", "sampler"), [(name, "auto") for name in SMALL] + [("single_timescale", "burn_in")]
)
def test_steps_never_touch_the_host(algo, sampler, monkeypatch):
    monkeypatch.setattr(sessions, "device_named", lambda _: torch.device("meta"))
    settings = {
        "zeroth_order": {"rollouts": 2, "length": 2},
        "double_loop": {"inner_steps": 4},
        "lstd_actor_critic": {"chains": 2, "chain_length": 2, "next_samples": 2},
        "lspi": {"iterations": 1},
    }.get(algo)
    samples = {"preconditioned": 101, "lspi": 60, "certainty_equivalence": 60}.get(algo, 11)
    run = session(plant("ex1"), algo, settings, samples=samples, sampler=sampler, num_seeds=2)
    with OnlyMeta() as mode:
        run.advance(min(samples, 2) if algo == "exact_gradient" else samples)
    assert run.learner.t > 0
    assert run.learner.actor.K.is_meta
    # On CUDA these wait for the device, to check for errors. Meta tensors let them pass.
    waits = {call for call in mode.calls if re.search("eig|svd|pinv|check_errors", call)}
    assert bool(waits) == (algo in ("preconditioned", "lspi", "certainty_equivalence"))


def test_a_stationary_step_on_a_gpu_takes_about_a_hundred_operations(monkeypatch):
    monkeypatch.setattr(sessions, "device_named", lambda *_: torch.device("meta"))
    run = session(plant(), sampler="stationary", num_seeds=2)
    run.advance(1)
    with OnlyMeta() as mode:
        run.advance(2)
    assert len(mode.calls) <= 100


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("algo", SMALL)
def test_cuda_agrees_with_the_cpu(algo):
    on_gpu = small(algo, device="cuda", num_seeds=2)
    assert on_gpu.actor.K.is_cuda
    assert_same(on_gpu, small(algo, num_seeds=2), 1e-8)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_cuda_runs_float32_and_finds_a_first_gain():
    result = learn(plant("ex1", K0=None), samples=3000, device="cuda", dtype="float32")
    assert column(result, "cost_gap") < 0.02


@pytest.mark.parametrize(
    ("algo", "settings"), [("lspi", {}), ("certainty_equivalence", {"weights": "fitted"})]
)
def test_a_size_that_cannot_fit_is_refused_before_it_starts(algo, settings):
    with pytest.raises(ValueError, match="GB of memory"):
        learn(random_plant(0, 100, 50), algo, num_seeds=1000, settings=settings)
