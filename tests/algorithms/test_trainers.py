import os

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
from helpers import UPDATE, read_events, run_python, scalar_task, small_ars, weights
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.utils import LinearSchedule

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.algorithms.apg import clipped_sum


def small_apg(env="MagSusp-v0", **options):
    return sy.APG(sy.YoulaRENPolicy, env, **{"n_eval_episodes": 64, "seed": 0, "validation_interval": 2} | options)


def short_env(**options):
    return gym.make("MagSusp-v0", episode_length=10, **options)


def stepped_ars(**options):
    return small_ars(gym.wrappers.ClipReward(short_env(), -1e9, 0), n_eval_episodes=2, **options)


def eval_callback(**options):
    return callbacks.EvalCallback(Monitor(gym.make("MagSusp-v0")), n_eval_episodes=1, verbose=0, **options)


class Recorder(callbacks.BaseCallback):
    def _on_training_start(self):
        self.steps, self.rates = [], []

    def _on_step(self):
        self.steps.append(self.num_timesteps)
        self.last_weights = weights(self.model)
        return True

    def _on_rollout_end(self):
        self.rates.append(self.logger.name_to_value["train/learning_rate"])


@pytest.mark.slow
def test_the_bare_call_learns_the_magnet():
    model = sy.ARS(sy.YoulaRENPolicy, "MagSusp-v0", seed=0).learn(30_720_000)
    assert isinstance(model, sb3_contrib.ARS)
    assert model.num_timesteps == 30_720_000
    assert sy.evaluate(model, "MagSusp-v0", 1000).relative_cost <= 0.659  # the paper's, after fifty times as many
    for error in ({"sensor_delay": 1}, *({"plant_parameters": {"L1": 0.02 * factor}} for factor in (0.8, 1.2))):
        assert sy.evaluate(model, "MagSusp-v0", episode_length=1000, **error).costs.max() < 500  # the ball is held
    assert sy.certify(model).holds


@pytest.mark.slow
def test_apg_beats_the_paper_on_the_magnet():
    model = sy.APG(sy.YoulaRENPolicy, "MagSusp-v0", seed=0, keep_margins=False).learn(5_000_000)
    assert sy.evaluate(model, "MagSusp-v0", 1000).relative_cost < 0.6


def test_first_update_is_the_papers_formula():
    """With cost (action − 1)², J depends on the output bias alone, and Adam's first step is the rate."""
    task = scalar_task(
        base_law=lambda: 0.0, cost=lambda x, u: (u - 1) ** 2, start=ye.Uniform([0.0], [0.0]), action_size=1
    )
    bias_only = {"n_states": 0, "n_neurons": 0, "feedthrough": False}
    model = small_ars(
        ye.YoulaEnv(task), n_delta=2000, n_eval_episodes=1, delta_std=0.01, policy_kwargs=bias_only, keep_margins=False
    )
    model.learn(1, log_interval=None)
    assert model.predict([0.0])[0] == pytest.approx(0.01)
    assert model.logger.name_to_value["train/grad_norm"] == pytest.approx(1 / 0.01, rel=0.05)  # |J′|/(σ·|J′|)


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_number_of_threads():
    code = (
        "import hashlib, sys, torch, sb3_youla as sy; torch.set_num_threads(int(sys.argv[1]));"
        "paper = dict(n_states=32, n_neurons=64, rank=16);"
        "models = [A(sy.YoulaRENPolicy, 'MagSusp-v0', seed=1, policy_kwargs=paper) for A in (sy.ARS, sy.APG)];"
        "print([hashlib.sha256(m.learn(400_000).policy.parameters_to_vector()).hexdigest() for m in models])"
    )
    first, second = (run_python("-c", code, n, env=os.environ | {"NUMBA_NUM_THREADS": n}) for n in "13")
    assert first == second
    assert not np.array_equal(*(weights(small_ars(seed=seed).learn(1)) for seed in (0, 1)))


TRAINERS = [(small_ars, UPDATE), (small_apg, UPDATE), (stepped_ars, 160)]


@pytest.mark.parametrize(("make", "update"), [*TRAINERS, (lambda: small_ars(zero_policy=False, seed=None), UPDATE)])
def test_resuming_equals_never_stopping(make, update):
    make().save("start")
    algorithm, env = type(make()), make().get_env()
    whole = algorithm.load("start", env).learn(9 * update)
    algorithm.load("start", env).learn(5 * update).save("half")
    resumed = algorithm.load("half", env).learn(4 * update, reset_num_timesteps=False)
    assert resumed.num_timesteps == whole.num_timesteps == 9 * update
    np.testing.assert_array_equal(weights(resumed), weights(whole))


@pytest.mark.parametrize(("make", "update"), TRAINERS)
def test_resuming_from_a_checkpoint_within_an_update_under_a_schedule(make, update):
    whole = make(lr_decay="cosine").learn(4 * update, callbacks.CheckpointCallback(230, "."))
    checkpoint = next(name for name in os.listdir() if name.endswith(".zip"))
    model = type(whole).load(checkpoint, whole.get_env())
    assert model.num_timesteps % update
    model.learn(4 * update - model.num_timesteps, reset_num_timesteps=False)
    np.testing.assert_array_equal(weights(model), weights(whole))


def test_schedules():
    model, recorder = small_ars(learning_rate=LinearSchedule(0.01, 0.0, 1.0)).learn(5 * UPDATE), Recorder()
    model.learn(2 * UPDATE, recorder, reset_num_timesteps=False)
    assert recorder.rates == pytest.approx([0.01 * 2 / 7, 0.01 / 7])
    small_ars(lr_decay="step").learn(10 * UPDATE, recorder)
    assert recorder.rates == pytest.approx([0.01] * 7 + [0.001] * 3)


def test_load_takes_new_hyperparameters():
    small_ars().learn(1).save("model")
    model = sy.ARS.load("model", "MagSusp-v0", n_delta=8, delta_std=0.3).learn(1, log_interval=None)
    assert model.num_timesteps == 2 * UPDATE
    assert model.logger.name_to_value["train/delta_std"] == 0.3


@pytest.mark.parametrize(("make", "update"), TRAINERS)
def test_callbacks_count_every_step_see_the_last_update_and_fill_the_bar(make, update):
    recorder, bar = Recorder(), callbacks.ProgressBarCallback()
    model = make(keep_best=False).learn(2 * update - 1, [recorder, bar])
    calls = 2 * min(update, 100 if update == UPDATE else update)
    assert recorder.steps == [2 * update * (k + 1) // calls for k in range(calls)]
    np.testing.assert_array_equal(recorder.last_weights, weights(model))
    assert bar.pbar.n == bar.pbar.total


@pytest.mark.parametrize(
    ("make", "stops_at"),
    [
        (lambda: callbacks.StopTrainingOnMaxEpisodes(100), 2 * UPDATE),
        (
            lambda: eval_callback(eval_freq=150, callback_on_new_best=callbacks.StopTrainingOnRewardThreshold(-1e9)),
            1.5 * UPDATE,
        ),
        (
            lambda: eval_callback(eval_freq=100, callback_after_eval=callbacks.StopTrainingOnNoModelImprovement(0)),
            None,
        ),
    ],
)
def test_stop_callbacks(make, stops_at):
    done = small_ars().learn(100 * UPDATE, make()).num_timesteps
    assert done == stops_at if stops_at else done < 20 * UPDATE


def test_a_callback_finds_the_episodes_in_its_locals_and_is_told_why_it_finds_no_steps():
    returns = []

    def collect(known, _):
        returns.extend(info["episode"]["r"] for info in known["infos"] if "episode" in info)
        return True

    model = small_ars().learn(1, collect)
    assert returns == [info["r"] for info in model.ep_info_buffer]
    assert len(returns) == 64
    with pytest.raises(KeyError, match=r"'new_obs' is not among.*simulate"):
        small_ars().learn(1, lambda known, _: known["new_obs"])


def test_a_callback_under_an_eval_callback_finds_the_episodes_too():
    child = callbacks.ConvertCallback(None)
    small_ars().learn(1, eval_callback(eval_freq=100, callback_after_eval=child))
    assert ["episode" in info for info in child.locals["infos"]] == [True] * 64


def test_eval_callback_saves_the_best_model():
    small_ars().learn(3 * UPDATE, eval_callback(eval_freq=100, best_model_save_path=".", log_path="."))
    assert np.load("evaluations.npz")["timesteps"].tolist() == [UPDATE, 2 * UPDATE, 3 * UPDATE]
    assert weights(sy.ARS.load("best_model")).any()


@pytest.mark.parametrize("make", [small_ars, small_apg])
def test_tensorboard(make):
    make(tensorboard_log="logs").learn(3 * UPDATE)
    events = read_events("logs")
    scalars = {
        "rollout/cost",
        "rollout/ep_rew_mean",
        "validation/cost",
        "validation/relative_cost",
        "train/grad_norm",
        "time/fps",
    }
    assert scalars <= set(events.Tags()["scalars"])
    assert [event.step for event in events.Scalars("train/grad_norm")] == [UPDATE, 2 * UPDATE, 3 * UPDATE]
    assert events.Tags()["images"] == ["trajectories"]
    assert b"policy/n_neurons" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.TransformReward(Monitor(env), lambda reward: 0.0),
        lambda env: gym.wrappers.TransformAction(env, lambda action: 0 * action, env.action_space),
    ],
)
def test_wrappers_are_obeyed_by_stepping(wrap, capsys):
    model = small_ars(wrap(short_env()), n_eval_episodes=1).learn(1)
    assert "Stepping the env" in capsys.readouterr().err
    assert not weights(model).any()  # under either wrapper, all candidates earn the same


def test_several_envs_and_a_time_limit_count_steps_exactly():
    env = make_vec_env("MagSusp-v0", 3, env_kwargs={"max_episode_steps": 7})
    assert small_ars(env, n_eval_episodes=4).learn(1).num_timesteps == 8 * 4 * 7


@pytest.mark.slow
def test_steps_any_env_and_policy():
    model = sy.ARS("LinearPolicy", "CartPole-v1", n_delta=4, n_eval_episodes=1, learning_rate=0.05, seed=0).learn(
        15_000
    )
    assert np.mean([info["l"] for info in model.ep_info_buffer][-8:]) > 100


@pytest.mark.filterwarnings("ignore:An update was skipped")
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.ClipReward(env, -np.inf, 0)])
def test_diverging_candidates_never_corrupt_the_weights(wrap):
    task = scalar_task(step=lambda x, u: ye.where(u > 0.03, 1e30, 0.5) * x + u, base_law=lambda: 0.0, action_size=0.2)
    model = small_ars(wrap(ye.YoulaEnv(task)), n_eval_episodes=2, delta_std=0.02).learn(3000, log_interval=None)
    assert any(info["r"] == -np.inf for info in model.ep_info_buffer)
    assert np.isfinite(weights(model)).all()
    assert weights(model).any()


@pytest.mark.parametrize("make", [small_ars, small_apg])
@pytest.mark.filterwarnings("ignore:Training on the nominal plant alone")
def test_an_update_in_which_all_diverge_is_skipped(make):
    with pytest.warns(UserWarning, match="skipped"):
        model = make(ye.YoulaEnv(scalar_task(step=lambda x, u: 1e9 * x + u), wiring="direct")).learn(1)
    assert not weights(model).any()


def test_exploding_episodes_are_clipped_or_dropped():
    gradients = np.zeros((1, 2, 16), np.float32)
    gradients[0, 0, :6] = [1, 1, 1, 3e6, np.nan, 1]
    assert clipped_sum(gradients, np.array([0, 0, 0, 0, 0, np.inf]), 5.0).tolist() == pytest.approx([8, 0])


def test_keep_best_undoes_a_ruinous_learning_rate():
    costs = [
        sy.evaluate(small_apg(learning_rate=3.0, keep_best=keep).learn(4 * UPDATE), "MagSusp-v0").relative_cost
        for keep in (True, False)
    ]
    assert costs[0] <= 1 < costs[1]


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda **more: small_ars(n_delta=16, **more), small_apg])
def test_adversarial_training_lowers_the_cost_under_the_stepwise_attack(make):
    env = ye.YoulaEnv(scalar_task(cost=lambda x, u: x**2 + 0.01 * u**2, action_size=0.1, innovation_size=0.5))
    models = [
        make(env=env, attack_size=size, attack_share=1.0, attack_horizon=3).learn(1_000_000) for size in (0.0, 0.5)
    ]
    plain, robust = (sy.attack(model, env, 0.5, horizon=3, iterations=10).mean_cost for model in models)
    assert robust < 0.7 * plain


@pytest.mark.parametrize(
    "make",
    [
        lambda: small_ars(n_eval_episodes=10**10),
        lambda: small_ars(n_delta=10**9),
        lambda: small_ars(policy_kwargs={"n_neurons": 10**7}),
        lambda: small_ars(gym.make("MagSusp-v0", episode_length=10**11)),
        lambda: small_apg(n_eval_episodes=10**10),
        lambda: sy.evaluate(None, "MagSusp-v0", 10**8, episode_length=10**4),
    ],
)
def test_a_size_that_cannot_fit_is_refused_with_the_estimate(make):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        make()


def test_the_attack_grows_over_its_warmup():
    model = small_apg(attack_size=0.004, attack_warmup=0.5)
    assert [model._adversary(None, remaining).size for remaining in (1.0, 0.75, 0.5, 0.0)] == [0, 0.002, 0.004, 0.004]
