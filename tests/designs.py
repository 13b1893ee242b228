"""Models and goals for the tests of the design, and a loop that is simulated sample by sample."""

from dataclasses import replace

import control
import numpy as np
import scipy.linalg

from torchlqr.control.design import design_for
from torchlqr.control.goal import Goal, numbered, with_bryson
from torchlqr.control.matrices import cost_matrix
from torchlqr.control.model import Model
from torchlqr.control.systems import as_model

s = control.tf("s")
TOLERANCES = {"max_error": 0.1, "max_effort": 1}


def exact(rig, track=(), **given):
    """The rig's Kalman form by python-control, and its goal."""
    V = np.diag(rig.noise**2)
    L, P, _ = control.dlqe(rig.A, np.eye(len(rig.A)), rig.C, rig.G @ rig.G.T, V)
    p, m = len(rig.C), len(rig.R)
    model = Model(rig.A, rig.B, rig.C, L, rig.C @ P @ rig.C.T + V, np.zeros(p), np.zeros(m))
    W = scipy.linalg.block_diag(rig.Q, rig.R)
    return model, Goal.of(given, numbered("y", p), numbered("u", m), W, track)


def sampled(system, dt, delay=0, noise=None):
    """With `noise`, the stable system has white noise of that deviation at its sensors alone."""
    model = as_model(system, dt)
    if noise is not None:
        model = replace(model, L=0 * model.L, S=noise**2 * np.eye(len(model.C)))
    return model.delayed(tuple((np.zeros(len(model.u0), int) + delay).tolist()))


def designed(model, track=(0,), **wishes):
    (p, _), m, given = model.C.shape, len(model.u0), with_bryson(wishes)
    names, facts = (numbered("y", p), numbered("u", m)), {"is_state": model.is_state}
    goal = Goal.of(given, *names, cost_matrix(given, p, m), track, dt=model.dt, **facts)
    return design_for(model, goal)


def input_sensitivity(model, controller):
    """By python-control."""
    plant = control.ss(model.A, model.B, model.C, 0, True)
    loop = -control.ss(*controller.linear(), True) * plant
    identity = control.ss([], [], [], np.eye(len(model.u0)), True)
    return control.feedback(identity, loop)


def true_peak(model, controller):
    """With one input."""
    S = input_sensitivity(model, controller)
    if np.abs(S.poles()).max() >= 1:
        return np.inf
    return np.abs(S(np.exp(1j * np.geomspace(1e-4, np.pi, 500)))).max()


def run(model, controller, steps, reference=None, load=0.0, noise=0.0):
    """The outputs and the inputs."""
    x, y, u = np.zeros(len(model.A)), [], []
    controller.reset(np.zeros(len(controller.y0)), controller.u0)
    for error in noise * np.random.default_rng(0).standard_normal((steps, len(model.C))):
        y.append(model.C @ x)
        u.append(controller.step(y[-1] + error, reference))
        x = model.A @ x + model.B @ (u[-1] + load)
    return np.array(y), np.array(u)
