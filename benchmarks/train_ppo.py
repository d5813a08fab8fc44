"""Train a Stable-Baselines3 agent on `Replay-v0`, export it as ONNX, and score it with `abrlab bench`.

    pip install '.[rl]' stable-baselines3 onnx onnxscript
    python benchmarks/train_ppo.py DATA

DATA is the folder of public data (docs/data.md). Training uses only its training traces. While you choose
settings, add --no-test, which leaves the test traces unseen.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import abrlab.gym  # noqa: F401  (registers the environments)


def train(traces: Path, sizes: Path, steps: int, seed: int) -> PPO:
    arguments = {"traces": traces, "sizes": sizes, "random_start": True, "render_mode": None}
    environments = make_vec_env("abrlab/Replay-v0", n_envs=32, seed=seed, env_kwargs=arguments)
    # Scale and clip the rewards, so that one long stall does not dominate a batch. Do not normalise the
    # observations: that step would be missing from the exported model.
    environments = VecNormalize(environments, norm_obs=False, gamma=0.95)
    model = PPO(
        "MlpPolicy",
        environments,
        learning_rate=lambda remaining: 1.5e-3 * remaining,
        n_steps=128,
        batch_size=1024,
        n_epochs=5,
        gamma=0.95,
        ent_coef=0.02,
        policy_kwargs={"activation_fn": torch.nn.ReLU},
        seed=seed,
        device="cpu",
    )
    return model.learn(steps)


class Deterministic(torch.nn.Module):
    """The policy without sampling, as Stable-Baselines3's guide to exporting models describes.

    Its outputs are the action, the value and the action's log-probability.
    """

    def __init__(self, model: PPO) -> None:
        super().__init__()
        self.policy = model.policy

    def forward(self, observation: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return self.policy(observation, deterministic=True)


def export(model: PPO, path: Path) -> None:
    # torch's exporter cannot trace the checks that a distribution makes on its arguments.
    torch.distributions.Distribution.set_default_validate_args(False)
    example = torch.zeros(1, *model.observation_space.shape)
    torch.onnx.export(Deterministic(model).eval(), (example,), path, input_names=["input"], verbose=False)


def abrlab_command(*arguments: object) -> None:
    if status := subprocess.call([sys.executable, "-m", "abrlab", *map(str, arguments)]):
        sys.exit(status)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--steps", type=int, default=5_000_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("ppo.onnx"))
    parser.add_argument("--no-test", action="store_true", help="score on the training traces only")
    options = parser.parse_args()
    traces, sizes = options.data / "hsdpa/train", options.data / "envivio.json"
    options.out.parent.mkdir(parents=True, exist_ok=True)

    torch.set_num_threads(1)  # The network is too small to gain from more.
    export(train(traces, sizes, options.steps, options.seed), options.out)
    print(f"Trained and exported {options.out} in {time.process_time() / 60:.1f} CPU minutes.", flush=True)

    policy = f"onnx,model={options.out}"
    if options.no_test:
        rivals = ("--policy", "robust-mpc", "--policy", "planner")
        abrlab_command("replay", "--traces", traces, "--sizes", sizes, "--policy", policy, *rivals)
    else:
        abrlab_command("bench", "pensieve", "--data", options.data, "--policy", policy, "--policy", "planner")
