"""Write a release's folder: a small file of every kind that users store, and what the release itself finds in each.

From the root of this repository, with the release checked out in RELEASE:

    PYTHONPATH=RELEASE:. python tests/stored/write.py COMMIT [PART ...]

Then add COMMIT to `RELEASES` in records.py. The tests open the folders of all releases with the same cases, so
a case may be added, but one that a folder holds must not change. Cases and tests use public names only.
"""

import argparse
import json
import pickle
import platform
import shutil
import socket
import sys
import tempfile
from contextlib import chdir, contextmanager, suppress
from importlib import metadata
from pathlib import Path

import torch
from torch import nn

import torchprop as tp
from tests.stored import checkpoints, devices, modules, results, runs
from tests.stored.pickles import write_pickles
from tests.stored.records import ROOT, pattern, plain

DEPENDENCIES = "torch", "numpy", "qiskit", "scikit-learn", "hydra-core"
SHORTEST_NAME = 4  # letters, of a host or a path. A shorter one turns up in binary data by chance.


def _as_if_trained(module):
    """Move every number of the state, so that a Module that is made anew cannot pass for the stored one."""
    for tensor in module.state_dict().values():
        tensor += 0.4 * torch.tensor(pattern(*tensor.shape)).to(tensor)
    return module


def write_modules():
    record = {}
    for name, make in modules.MODULES.items():
        torch.manual_seed(0)
        module = _as_if_trained(make())
        record[name] = write_pickles(module, Path(name), modules.facts_of)
        torch.save(module.state_dict(), f"{name}.state.pt")
        if hasattr(module, "save"):
            module.save(f"{name}.safetensors")
    return record


def write_sharded():
    with tempfile.TemporaryDirectory() as folder, modules.sharded(folder) as module:
        torch.save(_as_if_trained(module).state_dict(), "one-rank.state.pt")
        return {"one-rank": {"state": modules.state_of(module), "call": modules.call_of(module)}}


def write_exported():
    # Each operation on an angle adds kilobytes to an exported program, so this circuit has few.
    circuit = tp.Circuit(3, initial_state="0+0")
    circuit.ry(circuit.input("x") + circuit.parameter("a"), 0)
    circuit.rxx(circuit.parameter("b"), 0, 2)
    circuit.rzz(0.3, 0, 1)
    layer = tp.propagate(circuit, modules.SEVERAL)
    network = _as_if_trained(nn.Sequential(nn.Linear(modules.FEATURES, 1), layer, nn.Linear(len(modules.SEVERAL), 2)))
    arguments = modules.arguments_of(network)
    program = torch.export.export(network, tuple(arguments))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds this machine's paths.
    torch.export.save(program, "network.pt2")
    return {"network": {"arguments": arguments, "call": modules.call_of(network)}}


def write_results():
    return {name: write_pickles(make(), Path(name), facts_of) for name, (make, facts_of) in results.RESULTS.items()}


@contextmanager
def _in_a_copy():
    """Resuming changes what was stored, so its facts are taken from a copy of the present folder."""
    with tempfile.TemporaryDirectory() as scratch, chdir(shutil.copytree(".", Path(scratch, "copy"))):
        yield


def write_training():
    def interrupt(step, *_):
        if step == checkpoints.STOPPED_AT:
            raise KeyboardInterrupt

    for name, arguments in checkpoints.TRAININGS.items():
        with suppress(KeyboardInterrupt):
            tp.training.train(**arguments(), checkpoint=f"{name}.safetensors", callback=interrupt)
    with _in_a_copy():
        return {name: checkpoints.training_facts(name, f"{name}.safetensors") for name in checkpoints.TRAININGS}


def write_growth():
    for name in checkpoints.GROWTHS:
        checkpoints.grown(name, Path(name))
    with _in_a_copy():
        return {name: checkpoints.growth_facts(name, Path(name)) for name in checkpoints.GROWTHS}


def write_compression():
    def stop_before_the_release(doing, _loss):
        if doing == "patches":
            raise checkpoints.Stop

    for name, arguments in checkpoints.COMPRESSIONS.items():
        callback = stop_before_the_release if name == "patches-tied" else None
        with suppress(checkpoints.Stop):
            tp.compress(**arguments(), max_seconds=10, checkpoint=f"{name}.json", callback=callback)
    with _in_a_copy():
        return {name: checkpoints.compression_facts(name, f"{name}.json") for name in checkpoints.COMPRESSIONS}


def write_dynamics():
    for name in checkpoints.EVOLUTIONS:
        checkpoints.stop_evolution(name, f"{name}.npz")
    with _in_a_copy():
        return {name: checkpoints.evolution_facts(name, f"{name}.npz") for name in checkpoints.EVOLUTIONS}


def write_mitigation():
    """A mitigated measurement that has lost its connection among its twirls, and the result that it goes on to."""
    placed = devices.placed_on(devices.line())
    Path("stopped-before.pickle").write_bytes(pickle.dumps(placed))
    with suppress(ConnectionError):
        checkpoints.mitigated(placed, devices.Sampler(seed=0, most_jobs=50), "stopped.sqlite", seed=0)
    with _in_a_copy():
        found = checkpoints.mitigated(placed, sampler := devices.Sampler(seed=1), "stopped.sqlite", seed=1)
    Path("stopped-after.pickle").write_bytes(pickle.dumps(found))
    return {"stopped": {"paid_for": sum(sampler.shots_of_jobs), "measurement": vars(found)}}


def write_measurement():
    placed = devices.placed_on(devices.line())
    Path("shots-before.pickle").write_bytes(pickle.dumps(placed))
    with suppress(ConnectionError):
        sampler = devices.Sampler(seed=0, most_jobs=2)
        tp.hardware.measure(placed, sampler, precision=devices.PRECISION, checkpoint="shots.npz")
    with _in_a_copy():
        return {"shots": checkpoints.measurement_facts(placed, "shots.npz")}


def write_tuning():
    """A tuning that has lost its connection while it confirms, and the result that it goes on to."""
    placed = devices.placed_on(devices.line())
    Path("stopped-before.pickle").write_bytes(pickle.dumps(placed))
    sampler = devices.Sampler(seed=0, most_jobs=devices.TUNING_JOBS)
    with suppress(ConnectionError):
        tp.hardware.tune(placed, sampler, shots=devices.TUNING_SHOTS, checkpoint="stopped.sqlite")
    with _in_a_copy():
        tuned, facts = checkpoints.tuned_with_facts(placed, "stopped.sqlite")
    Path("stopped-after.pickle").write_bytes(pickle.dumps(tuned))
    return {"stopped": facts}


def _tidy_runs():
    """Remove the plots, which are large, and Hydra's records of this machine. No command reads them."""
    for name in ("*.png", "*.log", "hydra.yaml", "multirun.yaml"):
        for path in list(Path().rglob(name)):
            path.unlink()


def _calls_before_ctrl_c(name, run):
    """They are counted back from the end of an unbroken run, since an early stage may converge before its last step."""
    with _in_a_copy(), runs.evaluations() as calls:
        runs.command(run.line, name)
    return len(calls) - (runs.STEPS - runs.STOPPED_AT)


def write_training_runs():
    Path("inputs").mkdir()
    for name, text in runs.INPUTS.items():
        Path("inputs", name).write_text(text)
    for name, run in runs.TRAININGS.items():
        last_call = None if run.is_finished else _calls_before_ctrl_c(name, run)
        with runs.evaluations(interrupt_after=last_call), suppress(SystemExit):
            runs.command(run.line, name)
        assert Path(name, "result.json").exists() == run.is_finished, f"{name} has not ended as it should"
        assert len(list(Path(name).glob("checkpoints/*/*"))) == run.stages, f"{name} lacks a checkpoint"
    _tidy_runs()
    with _in_a_copy():
        for name, run in runs.TRAININGS.items():
            runs.command(run.line, name)
        return {name: runs.training_facts(Path(name)) for name in runs.TRAININGS}


def write_search_runs():
    for name, run in runs.SEARCHES.items():
        runs.command(run.line, name)
    _tidy_runs()
    return {name: {"outcome": runs.outcome_of(Path(name))} for name in runs.SEARCHES}


def write_shot_runs():
    runs.command(runs.SHOTS, "tuned")
    _tidy_runs()
    return {"tuned": runs.shot_facts(Path("tuned"))}


def write_sweeps():
    runs.command(runs.SWEEP.line, "fields")
    _tidy_runs()
    jobs = sorted(Path("fields").glob("*/result.json"))
    return {"fields": {"energies": [runs.outcome_of(path.parent)["energy"] for path in jobs]}}


# Each writes into the present folder, so that no file learns a path, and returns the record of its cases.
PARTS = {
    "modules": write_modules,
    "sharded": write_sharded,
    "exported": write_exported,
    "results": write_results,
    "training": write_training,
    "growth": write_growth,
    "compression": write_compression,
    "dynamics": write_dynamics,
    "mitigation": write_mitigation,
    "measurement": write_measurement,
    "tuning": write_tuning,
    "training-runs": write_training_runs,
    "search-runs": write_search_runs,
    "shot-runs": write_shot_runs,
    "sweeps": write_sweeps,
}


def _as_text(record):
    """JSON with one line for each fact."""
    cases = []
    for name, facts in plain(record).items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in facts.items()]
        cases.append(f" {json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(cases) + "\n}\n"


def _check_anonymous(folder):
    places = ROOT, Path(tp.__file__).parents[1], sys.prefix, f"{Path.home()}/", f"{tempfile.gettempdir()}/"
    words = [word for word in (*map(str, places), socket.gethostname()) if len(word) >= SHORTEST_NAME]
    for path in filter(Path.is_file, folder.rglob("*")):
        for word in words:
            if word.encode() in path.read_bytes():
                raise ValueError(f"{path} holds {word!r}, which belongs to this machine")


def write_part(folder, write):
    """An unfinished part is removed, and one that exists is refused."""
    folder.mkdir(parents=True)
    try:
        torch.manual_seed(0)
        with chdir(folder):
            Path("expected.json").write_text(_as_text(write()))
        _check_anonymous(folder)
    except BaseException:
        shutil.rmtree(folder)
        raise


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", help="of the release, which names its folder")
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"by default all: {', '.join(PARTS)}")
    arguments = parser.parse_args()
    print(f"writing with {Path(tp.__file__).parent}")
    torch.set_num_threads(1)
    for part in arguments.parts:
        write_part(ROOT / arguments.commit / part, PARTS[part])
    versions = {"python": platform.python_version()} | {name: metadata.version(name) for name in DEPENDENCIES}
    (ROOT / arguments.commit / "versions.json").write_text(json.dumps(versions, indent=1) + "\n")


if __name__ == "__main__":
    main()
