import ctypes
import functools
import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import gymnasium as gym
import numpy as np
import scipy.signal
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.common.env_access import as_env
from sb3_youla.runtime.watch import Reason

ROOT = Path(__file__).parent.parent
IS_POSIX = os.name == "posix"
TASKS = {"mag_susp": "MagSusp", "rotary_pendulum": "RotaryPendulum"}
GAMMAS = {"mag_susp": (250, 500, 1000, 2000), "rotary_pendulum": (25, 50, 100, 200)}
PUBLISHED_RENS = [(task, name) for task in TASKS for name in ("youla_ren", *(f"youla_gren_{g}" for g in GAMMAS[task]))]
PUBLISHED_MODELS = PUBLISHED_RENS + [(task, name) for task in TASKS for name in ("feedback_lstm", "base")]
ENV_IDS = [name for name, spec in gym.registry.items() if str(spec.kwargs.get("task")).startswith("youla_envs.")]
FIELD_TASKS = ["CruiseControl-v0", "QuadrupleTank-v0", "CSTR-v0", "PlanarVTOL-v0", "DCMotor-v0"]
#: Trained on the nominal magnet alone.
FRAGILE = ROOT / "tests/data/policy_v1.npz"
#: One update of `small_ars`.
UPDATE = 2 * 4 * 8 * 100


def sample_of(cases, *sample):
    """Checks of the published policies take long, so only SB3_YOULA_ALL_PUBLISHED=1 runs each on all of them."""
    return cases if os.environ.get("SB3_YOULA_ALL_PUBLISHED") == "1" else sample


PUBLISHED_MAGNETS = sample_of(
    ["youla_ren", "feedback_lstm", *(f"youla_gren_{g}" for g in GAMMAS["mag_susp"])], "feedback_lstm", "youla_gren_250"
)


def published(reference, task, name):
    """The published policy (None for the base controller), the id of its env, and its file."""
    data, env_id = reference(f"{task}/{name}"), TASKS[task] + ("Feedback-v0" if "lstm" in name else "-v0")
    if name == "base":
        return None, env_id, data
    if "lstm" in name:
        env = gym.make(env_id)
        policy = sy.LSTMPolicy(env.observation_space, env.action_space, input_scale=1, output_scale=1)
        policy.net.load_free({key: data[key] for key in policy.net.shapes})
        return policy, env_id, data
    matrices = {key.removeprefix("explicit_"): data[key] for key in data if key.startswith("explicit_")}
    return sy.YoulaRENPolicy.from_explicit(env_id, matrices), env_id, data


@torch.no_grad()
def shaken(module, scale=0.02, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for parameter in module.parameters():
        parameter += scale * torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype)
    return module


def random_policy(env, kind=sy.YoulaRENPolicy, scale=0.02, seed=0, **options):
    env = gym.make(env) if isinstance(env, str) else env
    torch.manual_seed(seed)
    return shaken(kind(env.observation_space, env.action_space, **options), scale, seed)


def small_ars(env="MagSusp-v0", policy=sy.YoulaRENPolicy, **options):
    small = {"n_delta": 4, "n_eval_episodes": 8, "learning_rate": 0.01, "seed": 0, "keep_best": False}
    return sy.ARS(policy, env, **small | options)


def weights(model):
    return model.policy.parameters_to_vector().copy()


def stepped_costs(policy, env, starts):
    """Through `predict` and `env.step`, one episode at a time."""
    costs = np.zeros(len(starts))
    for i, x0 in enumerate(starts):
        (observation, _), state, done = env.reset(options={"x0": x0}), None, False
        while not done:
            action = np.zeros(env.action_space.shape)
            if policy is not None:
                action, state = policy.predict(observation, state, np.array([state is None]), deterministic=True)
            observation, reward, _, done, _ = env.step(action)
            costs[i] -= reward
    return costs


def shared(make):
    """Make each task once for all tests, unless an argument is one that could be edited, such as a list."""
    once = functools.lru_cache(maxsize=None, typed=True)(make)

    @functools.wraps(make)
    def task(**changes):
        try:
            hash(tuple(changes.values()))
        except TypeError:
            return make(**changes)
        return once(**changes)

    return task


@shared
def scalar_task(**changes):
    """x⁺ = 0.9·x + u under a correct observer."""
    fields = {
        "dt": 0.1,
        "step": lambda x, u: 0.9 * x + u,
        "measure": lambda x: x,
        "observer": ye.Luenberger([[0.5]]),
        "base_law": lambda x_hat: -0.2 * x_hat,
        "cost": lambda x, u: x**2 + u**2,
        "start": ye.Uniform([-1.0], [1.0]),
        "episode_length": 20,
    }
    return ye.Task(**fields | changes)


@shared
def heater(**changes):
    """Ṫ = gain·u − loss·T under a PI controller. `heater_log` is of a gain of 1.5 and a loss of 0.4."""
    fields = {
        "dt": 0.1,
        "dynamics": lambda x, u, p: p.gain * u - p.loss * x,
        "parameters": {"gain": 1.0, "loss": 0.7},
        "base_law": ye.PID(kp=1.0, ki=0.5),
        "setpoint": ye.Steps(-1.0, 1.0, hold=(2.0, 5.0)),
        "input_limits": (-5.0, 5.0),
        "cost": lambda x, u, r: (x - r) ** 2 + 0.01 * u**2,
        "start": ye.Uniform([-1.0], [1.0]),
        "measurement_noise": 0.02,
        "process_noise": 0.01,
        "episode_length": 50,
        "measurement_names": ["temperature [°C]"],
        "input_names": ["power [kW]"],
    }
    return ye.Task(**fields | changes)


def heater_log(n_rows=600, seed=0, dt=0.1, delay=0):
    """The columns t, u and y, from the exact solution of the heater's equation."""
    rng, pole = np.random.default_rng(seed), np.exp(-0.4 * dt)
    u = np.repeat(rng.uniform(-1, 1, n_rows // 15 + 1), 15)[:n_rows]
    kicks = 1.5 / 0.4 * (1 - pole) * np.roll(u, delay) + rng.normal(0, 0.01 * (dt / 0.1) ** 0.5, n_rows)
    x = scipy.signal.lfilter([0, 1], [1, -pole], kicks)
    return dt * np.arange(n_rows), u.round(4), (x + rng.normal(0, 0.02, n_rows)).round(4)


@shared
def servo(**changes):
    """A position servo under a PID."""
    fields = {
        "dt": 0.02,
        "dynamics": lambda x, u, p: [x[1], p.gain * u[0] - p.damping * x[1]],
        "parameters": {"gain": 10.0, "damping": 3.0},
        "measure": lambda x: x[0],
        "measurement_noise": 0.002,
        "base_law": ye.PID(kp=4.0, ki=5.0, kd=0.6),
        "input_limits": (-10.0, 10.0),
        "setpoint": ye.Steps(-1.0, 1.0, hold=(2.0, 3.0)),
        "start": ye.Uniform([-1.0, 0.0], [1.0, 0.0]),
        "cost": lambda x, u, r: (x[0] - r) ** 2 + 1e-3 * u**2,
        "episode_length": 300,
    }
    return ye.Task(**fields | changes)


def read_events(folder):
    events = EventAccumulator(str(next(Path(folder).rglob("events.*")).parent))
    events.Reload()
    return events


def run_python(*arguments, env=None):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=env, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def compiled(*arguments):
    """Run the C compiler, and return the file that it makes. Windows may have gcc without `cc`."""
    made = Path(f"{uuid.uuid4().hex}.bin").resolve()  # a library that is loaded already would not be read again
    subprocess.run([shutil.which("cc") or "gcc", *arguments, "-o", made, "-lm"], check=True)
    return made


def c_library(*arguments):
    flags = ["-shared", "-fPIC"] if IS_POSIX else ["-shared"]  # some of Windows' compilers warn of -fPIC
    return ctypes.CDLL(str(compiled(*flags, *arguments)))


PEEK = """#include "c/k.h"
int fell_back(k_state *state) { return state->fell_back; }
int reason(k_state *state) { return state->reason; }
void set_authority(k_state *state, double share) { state->authority = (k_real)share; }
"""


class CController:
    """The exported C, with the methods of `Controller`."""

    def __init__(self, policy, env, dtype="float", optimise="-O0", **options):
        source, _ = sy.export_c(policy, env, "c", name="k", dtype=dtype, margins=False, **options)
        Path("peek.c").write_text(PEEK)
        flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", optimise]
        if dtype == "float":
            flags.append("-Wdouble-promotion")
        self.library = c_library(*flags, source, "c/k_selftest.c", "peek.c")
        self.dtype = {"float": np.float32, "double": np.float64}[dtype]
        self.state, self.n_inputs = np.zeros(4096), as_env(env).action_space.shape[0]
        assert self.library.k_selftest() == 0
        self.reset()

    def reset(self, u=None):
        if u is None:
            self.library.k_reset(self.state.ctypes)
        else:
            self.status = self.library.k_reset_to(self.state.ctypes, np.array(u, self.dtype).ctypes)

    def track(self, *signals, u):
        arrays = [np.array(signal, self.dtype) for signal in (*signals, u)]
        self.status = self.library.k_track(self.state.ctypes, *(array.ctypes for array in arrays))

    def _set_authority(self, share):
        self.library.set_authority(self.state.ctypes, ctypes.c_double(share))

    authority = property(fset=_set_authority)

    @property
    def reason(self):
        return Reason(self.library.reason(self.state.ctypes)).word

    def rearm(self):
        self.library.k_rearm(self.state.ctypes)

    @property
    def fell_back(self):
        return bool(self.library.fell_back(self.state.ctypes))

    def step(self, *signals):
        arrays = [np.array(signal, self.dtype) for signal in (*signals, [np.nan] * self.n_inputs)]
        self.status = self.library.k_step(self.state.ctypes, *(array.ctypes for array in arrays))
        return arrays[-1].astype(float)


class CCorrector(CController):
    """The exported C in the setpoint form, with the methods of `SetpointCorrector`."""

    def __init__(self, policy, env, dtype="float", **options):
        super().__init__(policy, env, dtype, form="setpoint", **options)

    def step(self, y, r, u, d=None):
        signals = [y, r, u] if d is None else [y, r, d, u]
        with np.errstate(over="ignore"):
            arrays = [np.array(signal, self.dtype) for signal in (*signals, [np.nan] * len(r))]
        self.status = self.library.k_step(self.state.ctypes, *(array.ctypes for array in arrays))
        return arrays[-1].astype(float)
