import copy
import itertools
import pickle

import numpy as np
import pytest
import torch

from tests.helpers import plant
from torchlqr import Agent, Controller, Plant
from torchlqr.algorithms import Learner
from torchlqr.control.oracle import Policy

EXAMPLE = plant()
# A balancer, pushed at its input. Its position is an exact sum of its speeds.
A, B = np.array([[1.02, 0.05], [0.4, 1.0]]), np.array([[0.0025], [0.05]])
Q, R = np.diag([10.0, 1.0]), np.array([[1e-3]])
BEST, SOFT = (Plant(A, B, Q, each, discrete=True).optimum[0] for each in (R, 1e3 * R))


class Balancer:
    def __init__(self, delay=0, B=B, seed=0):
        self.x, self.B, self.on_the_way = np.zeros(2), B, [np.zeros(1)] * delay
        self.random = np.random.default_rng(seed)

    def drive(self, agent, steps):
        """Rows of [x, u]. A `Controller` may stand in for the agent."""
        rows = []
        for push in self.random.normal(size=(steps, 1)):
            x, u = self.x, agent.act(self.x) if isinstance(agent, Agent) else agent.step(self.x)
            self.on_the_way.append(u)
            self.x = A @ x + self.B @ (self.on_the_way.pop(0) + push)
            if isinstance(agent, Agent):
                agent.observe(x, u, self.x)
            rows.append([*x, *u])
        return np.array(rows)


def balancing(algo="recursive", **options):
    return Agent(2, 1, algo, **{"Q": Q, "R": R, "K0": SOFT} | options)


def offering(K, **options):
    """An agent whose method stands still at K."""
    agent = balancing(
        "single_timescale", settings={"actor_step": 0, "critic_step": 1e-9}, **options
    )
    agent._stepper.learner.actor.K[0] = torch.tensor(K)
    return agent


def cost(controller, delay=0):
    return (Balancer(delay, seed=9).drive(controller, 1000) ** 2 @ [10, 1, 1e-3]).mean()


def exploration(rows, K=SOFT):
    return (rows[:, 2] + rows[:, :2] @ K[0]).std()


def drive_example(agent, steps, seed=0, costs=False):
    x, actions = np.zeros(4), []
    for w in np.random.default_rng(seed).normal(size=(steps, 4)):
        z = np.r_[x, agent.act(x)]
        x = EXAMPLE.AB @ z + w
        agent.observe(z[:4], z[4:], x, z @ EXAMPLE.W @ z if costs else None)
        actions.append(z[4:])
    return np.array(actions)


def gap(agent):
    return Policy(EXAMPLE, agent.K).J / Policy(EXAMPLE, EXAMPLE.optimum[0]).J - 1


def test_K0_stays_until_a_better_gain_has_been_checked():
    agent, machine = balancing(), Balancer()
    machine.drive(agent, 240)
    assert np.array_equal(agent.K, SOFT)
    assert (agent.verdict.level, agent.verdict.reasons[0]) == ("doubtful", "K0 is in use.")
    machine.drive(agent, 1500)
    assert cost(agent.controller) < 1.05 * cost(balancing(K0=BEST).controller)
    assert agent.verdict.level == "trusted"
    assert "history" not in str(agent.verdict)
    assert agent.verdict.margins["gain_low"] < 0.5


@pytest.mark.parametrize("K", [-BEST, 3 * BEST, 0.8 * SOFT])
def test_an_unstable_or_costlier_gain_is_refused(K):
    agent = offering(K)
    Balancer().drive(agent, 1000)
    assert np.array_equal(agent.K, SOFT)
    assert "refused" in str(agent.verdict)


def test_a_users_own_method_is_supervised():
    class Sure(Learner):
        def step(self):
            self.env.sample(self.actor.K, 0.0)
            self.set_gain(torch.tensor(3 * SOFT)[None])

    agent, machine = balancing(Sure), Balancer()
    assert exploration(machine.drive(agent, 200)) < 1
    assert np.array_equal(agent.K, SOFT)
    machine.drive(agent, 500)
    assert np.array_equal(agent.K, 3 * SOFT)


def test_a_gain_that_a_delay_would_make_unstable_is_refused_and_history_is_named():
    prompt, late = offering(BEST), offering(BEST)
    Balancer().drive(prompt, 2000)
    rows = Balancer(delay=1).drive(late, 2000)
    assert np.array_equal(prompt.K, BEST)
    assert np.array_equal(late.K, SOFT)
    assert "history=4" in str(late.verdict)
    assert exploration(rows[-500:]) < 0.7 * late._supervisor.exploration.ceiling


def test_with_history_the_controller_allows_for_the_delay_and_can_be_saved():
    agent, machine = balancing(history=4, u_min=-50, u_max=50), Balancer(delay=1)
    machine.drive(agent, 2500)
    controller = agent.controller
    assert cost(controller, 1) < 0.6 * cost(balancing().controller, 1)
    assert np.abs(controller.K).max() < np.abs(BEST).max()  # nothing wild along the tie

    controller.save("controller.json")
    loaded = Controller.load("controller.json")
    assert (loaded.verdict["level"], loaded.u_max) == ("trusted", 50)
    assert "controller_step" in loaded.to_c()
    agent._supervisor.sigma[:] = 0
    for x, u in Balancer(delay=1).random.normal(size=(4, 2, 1)):
        loaded.step(machine.x)
        loaded.applied(u)
        agent.observe(machine.x, u, machine.x + x)
        machine.x = machine.x + x
    agent._supervisor.sigma[:] = 0
    np.testing.assert_allclose(loaded.step(machine.x), agent.act(machine.x))


def test_with_history_a_faint_nonlinear_term_does_not_blow_up_the_methods_gain():
    agent, x = Agent(2, 1, Q=1, R=1, history=2), np.zeros(2)
    for w in 0.01 * np.random.default_rng(0).normal(size=600):
        u = agent.act(x)
        agent.observe(x, u, x := np.array([0.9 * x[0] + np.sin(x[1]), 0.9 * x[1] + u[0] + w]))
    assert np.abs(agent.controller.K).max() < 3


def test_a_new_episode_does_not_inherit_the_last_ones_past():
    agent = balancing(history=2)
    Balancer(delay=1).drive(agent, 1500)
    agent._supervisor.sigma[:] = 0
    controller, start = agent.controller, np.array([0.1, 0.0])
    controller.reset(start, 0)
    assert controller.K.any()
    np.testing.assert_allclose(agent.act(start), controller.step(start))


def test_it_goes_back_to_K0_when_the_state_outgrows_its_past(caplog):
    agent, machine = offering(BEST), Balancer()
    machine.drive(agent, 1500)
    assert np.array_equal(agent.K, BEST)
    machine.B = 2.7 * B  # too much for this gain, but not for K0
    rows = machine.drive(agent, 40)
    assert np.array_equal(agent.K, SOFT)
    assert np.abs(rows[:, 0]).max() < 1
    assert caplog.text.count("went back to K0") == 1
    assert agent.verdict.level == "doubtful"
    assert "went back to K0" in str(agent.verdict)
    machine.drive(agent, 1500)
    assert np.array_equal(agent.K, SOFT)  # the samples from before the change no longer vouch


def scalar(agent, effects, seed=0):
    """Drive x' = 0.9x + effect * u + w, with one effect for each step."""
    x, random = np.zeros(1), np.random.default_rng(seed)
    for effect in effects:
        u = agent.act(x)
        agent.observe(x, u, x := 0.9 * x + effect * u + random.normal())


def test_with_memory_a_slow_change_is_followed():
    agent = Agent(1, 1, Q=1, R=1e-3, K0=0.05, settings={"memory": 400})
    scalar(agent, np.ones(1500))
    np.testing.assert_allclose(agent.K, 0.9, rtol=0.15)
    scalar(agent, np.full(2000, 1.6), seed=1)
    np.testing.assert_allclose(agent.K, 0.9 / 1.6, rtol=0.15)


def test_a_gain_that_has_become_costlier_than_K0_is_withdrawn(caplog):
    agent = Agent(1, 1, "single_timescale", Q=1, R=1e-3, K0=0.4, settings={"actor_step": 0})
    agent._stepper.learner.actor.K[0], agent._supervisor.fit.memory = 0.9, 1000
    scalar(agent, np.ones(3000))
    assert agent.K == 0.9
    scalar(agent, np.full(4000, 1.65), seed=1)
    assert agent.K == 0.4
    assert "cost more than K0 on most" in caplog.text


def test_algorithm_1_with_far_too_large_steps_does_no_harm(caplog):
    agent = balancing("single_timescale", settings={"actor_step": 1e3, "critic_step": 1e3})
    rows = Balancer().drive(agent, 1000)
    assert np.abs(rows[:, 0]).max() < 1
    assert "The method diverged" in str(agent.verdict)
    assert exploration(rows[-100:]) < 1e-9
    assert caplog.text.count("now acts with K0") == 1


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_exploration_is_sized_by_what_K0_does(unit):
    agent = balancing(R=R / unit**2, K0=SOFT * unit)
    states, actions = np.random.default_rng(0).normal(size=(240, 2)), []
    for x in states:
        actions.append(u := agent.act(x))
        agent.observe(x, u, np.sin(99 * x))
    own = -unit * states[80:] @ SOFT[0]
    assert (np.ravel(actions)[80:] - own).std() == pytest.approx(0.5 * own.std(), rel=0.2)


def test_exploration_rises_beside_a_faint_K0_but_leaves_room_within_the_limits():
    K0 = 0.01 * EXAMPLE.optimum[0]
    free, limited = (
        Agent(4, 3, Q=EXAMPLE.Q, R=EXAMPLE.R, K0=K0, u_min=-limit, u_max=9) for limit in (9, 0.2)
    )
    drive_example(free, 2500)
    assert gap(free) < 0.03
    assert (drive_example(limited, 2500)[-500:] == -0.2).mean() < 0.35
    assert limited._supervisor.sigma.max() < 0.1


def test_an_input_that_K0_leaves_alone_is_explored_at_little_cost():
    agent, x, states = Agent(1, 1, "single_timescale", Q=1, R=1, K0=0), np.zeros(1), []
    for w in 0.01 * np.random.default_rng(0).normal(size=1000):
        u = agent.act(x)
        agent.observe(x, u, x := 0.5 * x + 10 * u + w)
        states.append(x)
    assert np.mean(np.square(states)) < 2 * 0.01**2 / 0.75


def test_exploration_and_a_K0_that_acts_much_do_not_drive_each_other_up():
    known = plant("large_transient")
    agent, x, costs = Agent(3, 3, Q=known.Q, R=known.R, K0=known.K0), np.zeros(3), []
    for w in np.random.default_rng(0).normal(size=(300, 3)):
        z = np.r_[x, agent.act(x)]
        agent.observe(x, z[3:], x := known.AB @ z + w)
        costs.append(z @ known.W @ z)
    assert np.mean(costs) < 3 * Policy(known, known.K0).J


def test_exploration_stops_rising_where_the_fit_cannot_see_the_input():
    agent = Agent(1, 1, Q=1, R=1e-6, K0=0.01, settings={"tolerance": 1e-9})
    random = np.random.default_rng(0)
    x, on_the_way, states = np.zeros(1), [np.zeros(1)] * 12, []
    for w in random.normal(size=3000):
        on_the_way.append(u := agent.act(x))
        agent.observe(x, u, x := 0.5 * x + on_the_way.pop(0) + w)
        states.append(x)
    assert np.std(states[-500:]) < 10


def test_the_promised_cost_allows_for_the_limits():
    agent = Agent(4, 3, Q=EXAMPLE.Q, R=EXAMPLE.R, K0=0, u_min=-0.15, u_max=0.15)
    for z in np.random.default_rng(0).normal(size=(1500, 11)):
        agent.observe(z[:4], z[4:7], EXAMPLE.AB @ z[:7] + z[7:])
    x, controller, costs = np.zeros(4), agent.controller, []
    for w in np.random.default_rng(1).normal(size=(4000, 4)):
        z = np.r_[x, controller.step(x)]
        x = EXAMPLE.AB @ z + w
        costs.append(z @ EXAMPLE.W @ z)
    true = np.mean(costs) / Policy(EXAMPLE, EXAMPLE.K0).J
    assert true > 0.82  # and 0.74 without limits
    assert np.median(agent._supervisor.standing.ratios) == pytest.approx(true, abs=0.05)


def test_a_glitch_neither_raises_the_alarm_nor_spoils_the_fit(caplog):
    agent, glitch = Agent(4, 3, Q=EXAMPLE.Q, R=EXAMPLE.R, K0=0), np.array([0, 0, 1e6, 0])
    for steps in 150, 1200:
        drive_example(agent, steps, seed=steps)
        agent.observe(np.ones(4), np.zeros(3), glitch)
        agent.observe(glitch, np.zeros(3), np.ones(4))
    assert gap(agent) < 0.03
    assert agent._supervisor.standing.alarm < 1e4
    assert not caplog.text


def test_a_spell_at_rest_changes_nothing():
    agent = Agent(4, 3, Q=EXAMPLE.Q, R=EXAMPLE.R, K0=0, settings={"memory": 500})
    drive_example(agent, 1500)
    for x, x_next in 1e-4 * np.random.default_rng(1).normal(size=(5000, 2, 4)):
        agent.observe(x, np.zeros(3), x_next)
    assert gap(agent) < 0.03
    assert agent.verdict.level == "trusted"
    assert agent._supervisor.fit.noise.min() > 0.8


def test_it_does_not_fall_back_to_a_K0_that_is_unstable():
    agent, machine = balancing(K0=0.4 * SOFT), Balancer()
    machine.drive(agent, 400)
    assert "K0 is unstable" in str(agent.verdict)
    machine.drive(agent, 200)
    assert np.abs(np.linalg.eigvals(A - B @ agent.K)).max() < 1


def test_coarse_sensors_are_not_taken_for_a_machine_at_rest():
    agent, readings = balancing(), np.repeat(np.random.default_rng(0).normal(size=(200, 2)), 3, 0)
    for x, x_next in itertools.pairwise(readings):
        agent.observe(x, agent.act(x), x_next)
    assert agent._supervisor.fit.regression.rows > 550


def test_samples_need_not_chain():
    agent, random = Agent(4, 3, Q=EXAMPLE.Q, R=EXAMPLE.R, K0=0), np.random.default_rng(0)
    for z in random.normal(size=(800, 7)):
        agent.observe(z[:4], z[4:], EXAMPLE.AB @ z + random.normal(size=4))
    assert gap(agent) < 0.01


def test_a_machine_without_any_noise_is_learned():
    agent, x = balancing(), np.zeros(2)
    for _ in range(1000):
        u = agent.act(x)
        agent.observe(x, u, x := A @ x + B @ u)
    np.testing.assert_allclose(agent.K, BEST, rtol=0.02)


def test_without_weights_it_fits_them_to_the_costs():
    agent = Agent(4, 3, "single_timescale", K0=0)
    drive_example(agent, 2000, costs=True)
    np.testing.assert_allclose(agent._supervisor.W, EXAMPLE.W, atol=1e-8)
    assert gap(agent) < 0.25  # from 0.35


def test_exploration_is_not_the_noise_of_a_simulation_with_the_same_seed():
    agent = balancing(seed=5)
    rows, pushes = Balancer(seed=5).drive(agent, 240), np.random.default_rng(5).normal(size=240)
    assert abs(np.corrcoef(rows[:, 2] + rows[:, :2] @ SOFT[0], pushes)[0, 1]) < 0.3


@pytest.mark.parametrize(
    ("algo", "history", "weights"),
    [("recursive", 2, True), ("single_timescale", 0, False), ("preconditioned", 0, True)],
)
def test_a_loaded_agent_goes_on_exactly_from_any_moment(algo, history, weights):
    given = {"Q": EXAMPLE.Q, "R": EXAMPLE.R} if weights else {}
    agent = Agent(4, 3, algo, K0=0.1 * EXAMPLE.optimum[0], history=history, u_max=3, **given)
    in_review = []
    for steps in 108, 190, 300:
        drive_example(agent, steps, costs=True)
        in_review.append(agent._supervisor._review is not None)
        agent.save("agent")
        others = Agent.load("agent"), pickle.loads(pickle.dumps(agent)), copy.deepcopy(agent)
        actions = drive_example(others[-1], 350, seed=1, costs=True)
        for other in others[:-1]:
            assert np.array_equal(drive_example(other, 350, seed=1, costs=True), actions)
            assert other.verdict == others[-1].verdict
    assert any(in_review)
    assert np.array_equal(drive_example(agent, 350, seed=1, costs=True), actions)
