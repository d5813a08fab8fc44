import json

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from small_cells import simulate, small_cell, write_movie

import abrlab
from abrlab.controller.plugins import POLICIES
from abrlab.testbed.conformance import check_plugin


def write_model(folder, inputs=25, rungs=4, batch=("batch",), bias=0.0):
    """Each rung's score rises with the first entry, the buffer, and the higher rungs' rise faster."""
    weights = np.zeros((inputs, rungs), np.float32)
    weights[0] = np.arange(rungs)
    offsets = (bias - 0.4 * np.arange(rungs) ** 2).astype(np.float32)
    graph = helper.make_graph(
        [helper.make_node("MatMul", ["x", "w"], ["y"]), helper.make_node("Add", ["y", "b"], ["scores"])],
        "linear",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, [*batch, inputs])],
        [helper.make_tensor_value_info("scores", TensorProto.FLOAT, [*batch, rungs])],
        [numpy_helper.from_array(weights, "w"), numpy_helper.from_array(offsets, "b")],
    )
    onnx.save(
        helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)]), folder / "m.onnx"
    )
    return {"name": "onnx", "model": "m.onnx"}


@pytest.mark.parametrize("batch", [("batch",), (1,), ()])
def test_it_takes_the_rung_with_the_highest_score(tmp_path, batch):
    result = abrlab.run(
        small_cell(tmp_path, {"policy": write_model(tmp_path, batch=batch)}), out=tmp_path / "out"
    )
    rows = list(result.rows("decisions"))
    scores = [np.arange(4) * np.log1p(row["buffer_s"]) - 0.4 * np.arange(4) ** 2 for row in rows]
    assert [row["rung"] for row in rows] == [int(each.argmax()) for each in scores]
    assert {row["rung"] for row in rows} == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("shape", "more", "message"),
    [
        (
            {"inputs": 27, "rungs": 6},
            {},
            r"m\.onnx: the model takes the shape \['batch', 27\].* 4 rungs has \[25\]",
        ),
        ({"rungs": 6}, {}, r"m\.onnx: the video of 'a' has 4 rungs.*but 'scores' has 6"),
        ({}, {"layout": "pensieve"}, r'has \[6, 8\].*layout = "abrlab"'),
        ({}, {"model": "movie.json"}, r"movie\.json: this is no ONNX model"),
        ({}, {"model": "gone.onnx"}, r"gone\.onnx: no such file"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_by_name(tmp_path, shape, more, message):
    with pytest.raises(abrlab.InputError, match=message):
        simulate(tmp_path, {"policy": write_model(tmp_path, **shape) | more})


def write_agent(folder, outputs, shape=(1, 25), rungs=4, dtype=np.float32):
    """A network that prefers rung 2, with any of the outputs that training libraries export."""
    size = 25 if shape[-1] == 25 else 48
    nodes = [
        helper.make_node("Cast", ["x"], ["single"], to=TensorProto.FLOAT),
        helper.make_node("Reshape", ["single", "rows"], ["flat"]),
        helper.make_node("Gemm", ["flat", "w", "b"], ["logits"]),
        helper.make_node("Softmax", ["logits"], ["probabilities"]),
        helper.make_node("Neg", ["logits"], ["costs"]),
        helper.make_node("ArgMax", ["logits"], ["action"], axis=1, keepdims=0),
        helper.make_node("Cast", ["action"], ["float_action"], to=TensorProto.FLOAT),
        helper.make_node("ReduceMax", ["logits"], ["value"], axes=[1]),
        helper.make_node("Multinomial", ["logits"], ["sampled"], dtype=TensorProto.INT64),
    ]
    constants = {
        "rows": np.array([-1, size]),
        "w": np.zeros((size, rungs), np.float32),
        "b": np.eye(rungs, dtype=np.float32)[2],
    }
    types = {"action": TensorProto.INT64, "sampled": TensorProto.INT64}
    graph = helper.make_graph(
        nodes,
        "agent",
        [helper.make_tensor_value_info("x", helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)],
        [helper.make_tensor_value_info(name, types.get(name, TensorProto.FLOAT), None) for name in outputs],
        [numpy_helper.from_array(array, name) for name, array in constants.items()],
    )
    onnx.save(
        helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)]), folder / "m.onnx"
    )
    return {"name": "onnx", "model": "m.onnx"}


def played_kbps(folder, policy):
    return simulate(folder, {"policy": policy})["mean_bitrate_kbps"]


@pytest.mark.parametrize(
    "outputs",
    [
        "action",
        "action value",
        "value action",
        "value logits",
        "value costs action",
        "value probabilities logits",
    ],
)
@pytest.mark.parametrize("batch", ["batch", 1, 4])
def test_the_rung_is_found_among_the_outputs_in_any_order(tmp_path, outputs, batch):
    assert played_kbps(tmp_path, write_agent(tmp_path, outputs.split(), (batch, 25))) == 1200


@pytest.mark.parametrize("shape", [(6, 8), (1, 6, 8), ("batch", 1, 6, 8), (48,), (1, 48), (6, 48), ("n", 48)])
@pytest.mark.parametrize("layout", [{}, {"layout": "pensieve"}])
def test_pensieves_state_is_fed_flat_or_as_a_matrix(tmp_path, shape, layout):
    assert played_kbps(tmp_path, write_agent(tmp_path, ["logits"], shape) | layout) == 1200


def test_an_input_of_doubles_is_fed_doubles(tmp_path):
    assert played_kbps(tmp_path, write_agent(tmp_path, ["action"], dtype=np.float64)) == 1200


def test_the_advice_on_outputs_and_layouts_works(tmp_path):
    policy = write_agent(tmp_path, ["value", "logits", "costs", "float_action"])
    with pytest.raises(abrlab.InputError, match=r'choose different rungs.*output = "logits"'):
        played_kbps(tmp_path, policy)
    with pytest.raises(
        abrlab.InputError, match="no output 'rung'; choose from value, logits, costs, float_a"
    ):
        played_kbps(tmp_path, policy | {"output": "rung"})
    for output in ("logits", "float_action"):
        assert played_kbps(tmp_path, policy | {"output": output}) == 1200
    policy = write_agent(tmp_path, ["action"], (1, 48))
    with pytest.raises(abrlab.InputError, match='set layout = "pensieve"'):
        played_kbps(tmp_path, policy | {"layout": "abrlab"})
    assert played_kbps(tmp_path, policy | {"layout": "pensieve"}) == 1200


def test_a_value_is_never_taken_for_the_rung(tmp_path):
    with pytest.raises(abrlab.InputError, match="the rung as one integer, but 'value' has 1"):
        played_kbps(tmp_path, write_agent(tmp_path, ["value"]))


def test_an_action_past_the_ladder_is_refused(tmp_path):
    write_movie(tmp_path, kbps=(300, 750))
    with pytest.raises(abrlab.InputError, match="chose rung 2, but the video of 'a' has rungs 0 to 1"):
        played_kbps(tmp_path, write_agent(tmp_path, ["action"], (1, 48)))


def test_a_model_that_samples_gets_a_warning(tmp_path):
    for output, is_random in (("sampled", True), ("action", False)):
        warnings = simulate(tmp_path, {"policy": write_agent(tmp_path, [output])})["warnings"]
        assert any("deterministic=True" in warning for warning in warnings) == is_random


def test_missing_weights_are_named(tmp_path):
    policy, path = write_model(tmp_path), tmp_path / "m.onnx"
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="m.onnx.data", size_threshold=0)
    expected = played_kbps(tmp_path, policy)
    (tmp_path / "m.onnx.data").rename(tmp_path / "elsewhere")
    with pytest.raises(abrlab.InputError, match=r"m\.onnx\.data.*keep the weights file"):
        played_kbps(tmp_path, policy)
    (tmp_path / "elsewhere").rename(tmp_path / "m.onnx.data")
    assert played_kbps(tmp_path, policy) == expected


def test_a_score_that_is_no_number_stops_the_run(tmp_path):
    with pytest.raises(abrlab.RunError, match="not a number"):
        simulate(tmp_path, {"policy": write_model(tmp_path, bias=np.nan)})


def test_it_keeps_the_contract_on_a_video_of_its_own_rung_count(tmp_path):
    write_model(tmp_path, inputs=23, rungs=2)
    found = check_plugin(POLICIES, {"name": "onnx", "model": str(tmp_path / "m.onnx")})
    assert {finding.status for finding in found} == {"passed", "refused"}


def test_pensieve_ppo_scores_as_published_and_plays_in_a_live_cell(tmp_path, data, cli):
    model = data / "published" / "pensieve-ppo.onnx"
    policy = f"onnx,model={model},layout=pensieve"
    done = cli(
        "replay",
        "--traces",
        data / "hsdpa/test",
        "--sizes",
        data / "envivio.json",
        "--policy",
        policy,
        "--json",
    )
    assert json.loads(done.stdout)["qoe"] == pytest.approx(0.972156, abs=1e-6)

    group = {
        "count": 2,
        "rate": "40mbit",
        "policy": {"name": "onnx", "model": str(model), "layout": "pensieve"},
    }
    scenario = small_cell(
        tmp_path, group, {"channels": 1}, duration="5s", media={"sizes": str(data / "envivio.json")}
    )
    summary = abrlab.run(scenario, engine="live").summary
    assert summary["mean_bitrate_kbps"] > 300
    assert not summary["stall_count"]
