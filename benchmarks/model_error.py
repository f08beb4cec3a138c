"""The magnet's policies under model error, with and without the guard: `python -m benchmarks.model_error`.

It trains four policies, and reads the paper's from the folder in SB3_YOULA_REFERENCE.
"""

from dataclasses import replace
from typing import Any

import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row, published_ren, reference_folder, share_text, trained
from sb3_youla.common.env_access import traced_loop
from sb3_youla.episodes.runner import Runner
from sb3_youla.experiments.recipes import Recipe
from sb3_youla.margin.margin_search import MarginSearch, Yardstick
from youla_envs.loop.spread import ordinary_part

MAGNET = "MagSusp-v0"
ERRORS: dict[str, dict[str, Any]] = {
    "no error": {},
    **{f"L1 {share:+.0%}": {"plant_parameters": {"L1": 0.02 * (1 + share)}} for share in (0.1, 0.2, 0.5, -0.25)},
    **{f"delay {samples}": {"sensor_delay": samples} for samples in (1, 2)},
}


def ours(**settings: Any) -> Any:
    recipe = Recipe.read(MAGNET, config="proved")
    return trained(replace(recipe, settings=recipe.settings | settings))[0]


def costs_under_errors(policy: Any, **options: Any) -> list[Any]:
    return [sy.evaluate(policy, MAGNET, episode_length=1000, **error, **options) for error in ERRORS.values()]


def mixture_ratios(policy: Any, n_mixtures: int = 200) -> np.ndarray:
    """Learned over base cost, for four errors at once, each ordinary and within its margin, where the base holds."""
    rng = np.random.default_rng(1)
    ratios = []
    search = MarginSearch.of(traced_loop(MAGNET), Yardstick(), 64, rng)
    reach = ordinary_part(search.own_margins, search.loop.draws.axes)
    learned = Runner.of(policy, search.loop)
    while len(ratios) < n_mixtures:
        errors = {name: reach[name] * rng.random() for name in rng.choice(list(reach), 4, replace=False)}
        base = search.own.costs(search.trial, [errors]).mean()
        if base <= search.limit:
            ratios.append(learned.costs(search.trial, [errors]).mean() / base)
    return np.array(ratios)


def report() -> None:
    folder = reference_folder() / "mag_susp"
    fragile = {"published": published_ren(MAGNET, folder / "youla_ren.npz")}
    fragile |= {
        f"published, γ = {g}": published_ren(MAGNET, folder / f"youla_gren_{g}.npz") for g in (2000, 1000, 500, 250)
    }
    fragile["ours, no share, keep_margins off"] = ours(keep_margins=False, policy_kwargs={})
    sound = {"ours, no share": ours(policy_kwargs={}), "ours, keep_margins off": ours(keep_margins=False)}
    sound["ours"] = ours()
    sound |= {f"shipped {kind}": sy.load_pretrained(MAGNET, kind) for kind in ("best", "robust", "proved")}

    print_header("Mean cost over 1,000 steps.", ["Policy", *ERRORS, "Share", "Relative cost"])
    for name, policy in ({"base controller": None} | fragile | sound).items():
        costs = (f"{result.mean_cost:,.0f}" for result in costs_under_errors(policy))
        share = share_text(sy.margins(policy, MAGNET))
        nominal = sy.evaluate(policy, MAGNET, 2000).relative_cost
        print_row(name, *costs, share, f"{nominal:.3f}")

    print_header("With the guard: cost over the base's under the same error.", ["Policy", *ERRORS, "False alarms"])
    for name, policy in (fragile | sound).items():
        guard = sy.Controller(policy, MAGNET, guard=True).guard
        own = policy.observation_space.conditions or {}
        spread = own.get("spread") and ordinary_part(own["spread"], traced_loop(MAGNET).draws.axes)
        alarms = sy.evaluate(policy, MAGNET, 10_000, guard=guard, spread=spread).fell_back.sum()
        costs = (f"{result.relative_cost:.2f}" for result in costs_under_errors(policy, guard=guard))
        print_row(name, *costs, f"{alarms} in 10,000")

    print_header("On 200 mixtures of errors.", ["Policy", "No worse than the base", "Worst cost over the base's"])
    for name, policy in sound.items():
        ratios = mixture_ratios(policy)
        print_row(name, (ratios <= 1).sum(), f"{ratios.max():.2f}")


if __name__ == "__main__":
    report()
