"""A trained network as a policy. docs/learning.md tells how to make one."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from abrlab import Cell, Coordinator, Group, InputError, Ladder, Observation, Policy, Viewer
from abrlab.controller.features import LAYOUTS, Array

_INPUT_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}
_NUMERIC_TYPES = ("tensor(float", "tensor(double", "tensor(int", "tensor(uint")
_TRIALS = 32
"""A model is tried on this many observations before the run."""


class _Model:
    """An ONNX file with one input."""

    def __init__(self, path: Path) -> None:
        try:
            import onnxruntime
        except ImportError:
            raise InputError("policy 'onnx' needs onnxruntime; install abrlab with the extra [rl]") from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1  # so that results repeat
        options.log_severity_level = 4
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        try:
            self._session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        except Exception as error:
            reason = str(error).strip().rpartition(" : ")[2]
            advice = (
                "; keep the weights file that was exported with it in the same folder, under its own name"
                if "external data" in str(error).lower()
                else ""
            )
            raise InputError(f"{path}: this is no ONNX model that can be run ({reason}){advice}") from None
        inputs = self._session.get_inputs()
        if len(inputs) != 1 or inputs[0].type not in _INPUT_TYPES:
            found = ", ".join(f"{one.name}: {one.type}" for one in inputs)
            raise InputError(f"{path}: the model must have one input, of floats; it has {found or 'none'}")
        self.path, self._input, self._type = path, inputs[0].name, _INPUT_TYPES[inputs[0].type]
        self.input_shape = list(inputs[0].shape)
        self.outputs = [o.name for o in self._session.get_outputs() if o.type.startswith(_NUMERIC_TYPES)]

    def feed_shape(self, observation: tuple[int, ...]) -> tuple[int, ...] | None:
        """The shape in which the model takes such an observation: as it is or flattened, in any batch."""
        for shape in (observation, (math.prod(observation),)):
            leading, trailing = self.input_shape[: -len(shape)], self.input_shape[-len(shape) :]
            if len(trailing) == len(shape) and all(
                size == wanted for size, wanted in zip(trailing, shape, strict=True) if isinstance(size, int)
            ):
                batch = [size if isinstance(size, int) else 1 for size in leading]
                if math.prod(batch[1:]) == 1:
                    return (*batch, *shape)
        return None

    def run(self, outputs: list[str], features: Array, shape: tuple[int, ...]) -> list[Any]:
        """Each output as a vector. A batch of fixed size is filled with copies of the observation."""
        copies = math.prod(shape) // features.size
        batch = (features if copies == 1 else np.tile(features.ravel(), copies)).reshape(shape)
        results = self._session.run(outputs, {self._input: batch.astype(self._type, copy=False)})
        return [np.ravel(result)[: max(result.size // copies, 1)] for result in results]


class _Network:
    """A model matched to one video: the observation that it takes, and the output that gives the rung."""

    def __init__(self, model: _Model, group: Group, layout: str | None, output: str | None) -> None:
        self._model, self._group, self._rungs = model, group, group.ladder.rung_count
        self.layout, shape, self._feed_shape = self._match_input(group.ladder, layout)
        observations = np.random.default_rng(0).random((_TRIALS, *shape), np.float32)
        trials = self._try(observations)
        self._output = self._match_output(trials, output)
        self.gives_scores = trials[self._output].shape[1] > 1 or self._rungs == 1
        if not self.gives_scores:
            for action in trials[self._output].ravel():
                if action not in range(self._rungs):
                    raise InputError(self._no_such_rung(action))
        again = self._try(observations)[self._output]
        self.is_random = not np.array_equal(trials[self._output], again, equal_nan=True)

    def choose(self, features: Array) -> tuple[int, float | None]:
        """The rung, and its score if the model gives one."""
        [values] = self._model.run([self._output], features, self._feed_shape)
        if not self.gives_scores:
            if values[0] not in range(self._rungs):
                raise ValueError(self._no_such_rung(values[0]))
            return int(values[0]), None
        rung = int(values.argmax())
        if np.isnan(values[rung]):
            raise ValueError(f"{self._model.path} gave a score that is not a number")
        return rung, float(values[rung])

    def _match_input(
        self, ladder: Ladder, layout: str | None
    ) -> tuple[str, tuple[int, ...], tuple[int, ...]]:
        """The layout, its shape, and the shape to feed."""
        if layout:
            LAYOUTS[layout](ladder)  # It refuses a ladder with too many rungs.
        shapes = {
            name: kind(ladder).shape for name, kind in LAYOUTS.items() if self._rungs <= kind.most_rungs
        }
        feeds = {name: feed for name, shape in shapes.items() if (feed := self._model.feed_shape(shape))}
        for name, feed in feeds.items():
            if layout in (None, name):
                return name, shapes[name], feed
        needed = ", and ".join(
            f"the {name} layout of {self._rungs} rungs has {list(shape)}"
            for name, shape in shapes.items()
            if layout in (None, name)
        )
        advice = f'set layout = "{next(iter(feeds))}"' if feeds else "use a model that was trained on that"
        raise InputError(
            f"{self._model.path}: the model takes the shape {self._model.input_shape}, but {needed}; {advice}"
        )

    def _try(self, observations: Array) -> dict[str, Any]:
        """By output, a matrix with a row for each observation."""
        model, shape = self._model, self._feed_shape
        try:
            results = [model.run(model.outputs, features, shape) for features in observations]
            return dict(zip(model.outputs, map(np.stack, zip(*results, strict=True)), strict=True))
        except Exception as error:
            raise InputError(f"{model.path}: the model fails on the shape {list(shape)} ({error})") from None

    def _match_output(self, trials: dict[str, Any], wanted: str | None) -> str:
        path, rungs = self._model.path, self._rungs
        if wanted is not None and wanted not in trials:
            raise InputError(f"{path}: the model has no output {wanted!r}; choose from {', '.join(trials)}")
        sizes = {name: values.shape[1] for name, values in trials.items() if wanted in (None, name)}
        scores = [name for name, size in sizes.items() if size == rungs]
        # A single float is usually a value estimate, so it counts as the rung only when the user names it.
        actions = [n for n, size in sizes.items() if size == 1 and (wanted or trials[n].dtype.kind in "iu")]
        if scores and scores[0] == next(iter(sizes)):
            return scores[0]
        if not (candidates := actions or scores):
            found = ", ".join(f"{name!r} has {size}" for name, size in sizes.items())
            raise InputError(
                f"{path}: the video of {self._group.name!r} has {rungs} rungs, so the model must output "
                f"{rungs} scores, or the rung as one integer, but {found or 'it outputs no numbers'}; "
                f"export a model with {rungs} discrete actions"
            )
        if len({tuple(trials[n].ravel() if actions else trials[n].argmax(axis=1)) for n in candidates}) > 1:
            raise InputError(
                f"{path}: the outputs {' and '.join(map(repr, candidates))} choose different rungs; "
                f'name the one to use, as in output = "{candidates[0]}"'
            )
        return candidates[0]

    def _no_such_rung(self, action: object) -> str:
        return (
            f"{self._model.path}: the model chose rung {action}, but the video of {self._group.name!r} has "
            f"rungs 0 to {self._rungs - 1}; use a model with {self._rungs} discrete actions"
        )


class _Networks(Coordinator):
    """Loads each model once a run, and matches it once to each group."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        load = cache(_Model)
        self.network = cache(lambda path, *match: _Network(load(path), *match))


@dataclass
class Onnx(Policy):
    """The rung that a trained network chooses, or scores highest."""

    model: Annotated[Path, Field(description="An ONNX file.")]
    layout: Annotated[
        Literal["abrlab", "pensieve"] | None,
        Field(description="The observation that it was trained on. By default, the one that fits its input."),
    ] = None
    output: Annotated[
        str | None, Field(description="The output that holds the rung or the scores, if several could.")
    ] = None

    avoids_timeouts = True

    def prepare(self, cell: Cell, group: Group) -> None:
        if self._network(cell, group).is_random:
            cell.warn(
                f"{self.model} draws random numbers, so its results will not repeat; "
                "export it in evaluation mode, with deterministic=True"
            )

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._cell, self._group = cell, viewer.group
        self._features = LAYOUTS[self._network(cell, viewer.group).layout](viewer.group.ladder)

    def choose(self, seen: Observation) -> int:
        rung, self._score = self._network(self._cell, self._group).choose(self._features.of(seen))
        return rung

    def decision_columns(self) -> dict[str, float | None]:
        return {"top_score": self._score}

    def _network(self, cell: Cell, group: Group) -> _Network:
        """Only the coordinator holds the network, so that its memory is freed with the coordinator."""
        return cell.shared(_Networks).network(self.model, group, self.layout, self.output)
