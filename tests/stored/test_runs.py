"""Run folders that a release has left. Starting afresh can give the same result, so each test shows that it did not."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import torchprop as tp
from tests.stored import runs, write
from tests.stored.records import Stored, assert_matches, stored

TRAININGS = stored("training-runs")


@pytest.fixture
def folder(case, tmp_path, monkeypatch):
    """A copy of the case's run folder, beside the files that its command names."""
    monkeypatch.chdir(tmp_path)
    if (case.folder / "inputs").exists():
        shutil.copytree(case.folder / "inputs", "inputs")
    return Path(shutil.copytree(case.file(), case.name))


def assert_resumes(line, folder, expected):
    """Any one stage that starts afresh takes `STEPS` evaluations."""
    with runs.evaluations() as calls:
        runs.command(line, folder)
    assert 0 < len(calls) < runs.STEPS
    assert_matches(runs.training_facts(folder), expected, 1e-6)


@pytest.mark.parametrize("case", TRAININGS, ids=str)
def test_the_same_command_resumes_training(case, folder):
    if case.name == "classification":
        # Older releases give the principal components other signs, and so the network other data.
        pytest.importorskip("sklearn", minversion="1.5")
    assert_resumes(runs.TRAININGS[case.name].line, folder, case.expected)


@pytest.mark.parametrize("case", [case for case in TRAININGS if case.name == "vqe"], ids=str)
def test_it_resumes_under_keys_that_change_no_result(case, folder):
    keys = "device=cpu backend=torch max_memory=2GB checkpoint_seconds=1 cuda_graph=false progress=false"
    assert_resumes(f"{runs.TRAININGS[case.name].line} {keys}", folder, case.expected)


@pytest.mark.parametrize("case", [case for case in TRAININGS if case.name == "vqe"], ids=str)
def test_it_resumes_from_the_configuration_that_hydra_saved(case, folder):
    saved = Path(shutil.copytree(folder / ".hydra", "saved")).resolve()
    assert_resumes(f"--config-path '{saved}' --config-name config", folder, case.expected)


@pytest.mark.parametrize("case", [case for case in TRAININGS if case.name == "vqe-finished"], ids=str)
def test_the_files_of_a_finished_run_open(case):
    surrogate = tp.load(case.file() / "surrogate.safetensors")
    theta = tp.training.read_parameters(case.file() / "parameters.json", surrogate.circuit)
    exported = tp.expectation(tp.read_circuit(case.file() / "circuit.qasm"), surrogate.observables)
    assert_matches([surrogate(), surrogate(theta=theta), exported()], [case.expected["outcome"]["energy"]] * 3)


@pytest.mark.parametrize("case", stored("search-runs"), ids=str)
def test_growth_and_compression_resume(case, folder, monkeypatch):
    """With no rounds or no time, only the checkpoint can give the stored result. The same command then keeps it."""
    monkeypatch.setitem(sys.modules, "pyscf", None)  # A molecule's integrals must come from the folder.
    search = runs.SEARCHES[case.name]
    for line in (search.line_without_work, search.line):
        (folder / "result.json").unlink()
        runs.command(line, folder)
        # The check and the retraining that follow may change a little.
        assert runs.outcome_of(folder) == pytest.approx(case.expected["outcome"], rel=0.01)


@pytest.mark.parametrize("case", stored("sweeps"), ids=str)
def test_a_sweep_is_gathered_and_resumes(case, folder):
    runs.command(f"task=gather task.sweep={folder} task.value=energy", "gathered")
    rows = runs.table_of(Path("gathered/sweep.csv"))
    assert_matches([float(row["energy"]) for row in rows], case.expected["energies"])
    (folder / rows[0]["job"] / "result.json").unlink()  # A job that is known to have finished would be skipped.
    with runs.evaluations() as calls:
        runs.command(runs.SWEEP.line, folder)
    assert 0 < len(calls) < runs.STEPS
    assert_matches([runs.outcome_of(folder / row["job"])["energy"] for row in rows], case.expected["energies"])


def test_a_run_pays_for_none_of_its_shots_again(tmp_path, monkeypatch):
    write.write_part(tmp_path / "today", write.write_shot_runs)
    record = json.loads((tmp_path / "today/expected.json").read_bytes())
    monkeypatch.setattr("qiskit_aer.primitives.SamplerV2.run", lambda *_, **__: pytest.fail("a job was submitted"))
    for case in [*stored("shot-runs"), Stored(tmp_path / "today", "tuned", record["tuned"])]:
        folder = shutil.copytree(case.file(), tmp_path / str(case))
        (folder / "result.json").unlink()
        runs.command(runs.SHOTS, folder)
        assert_matches(runs.shot_facts(folder), case.expected, 1e-6)
