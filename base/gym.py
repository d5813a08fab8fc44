"""Environments for reinforcement learning. Importing this registers them with Gymnasium."""

try:
    import gymnasium
except ImportError as error:
    raise ImportError(
        "abrlab.gym needs the extra [rl]; in abrlab's folder, run pip install '.[rl]'"
    ) from error

from abrlab.testbed.gym.cell import cell_env

__all__ = ["cell_env"]

gymnasium.register("abrlab/Replay-v0", "abrlab.testbed.gym.replay:ReplayEnv")
gymnasium.register("abrlab/Cell-v0", "abrlab.testbed.gym.cell:CellEnv")
