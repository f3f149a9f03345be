"""The command tunes, measures and mitigates on a sampler, and pays for no shot twice."""

import json
import math
import sys
from unittest.mock import Mock

import pytest
from qiskit import qasm3, qpy
from qiskit.quantum_info import SparsePauliOp

from experiments.hidden_device import HiddenDevice
from torchprop.cli import device_runs, devices
from torchprop.cli.simulated_device import SimulatedDevice
from torchprop.hardware import Hardware, Measurement

SMALL = "qubits=3 ansatz.depth=1 optimizer.steps=60 restarts=1 reference=false hardware=uniform hardware.max_seconds=5"
OWN = "+hardware.sampler._target_=own_sampler.make +hardware.sampler.scale=3"
MODULE = """
from experiments.hidden_device import HiddenDevice

paid = []
most_jobs = None


class Counting(HiddenDevice):
    def run(self, pubs, *, shots=None):
        if len(paid) == most_jobs:
            raise ConnectionError("the connection was lost")
        paid.append(len(pubs) * shots)
        return super().run(pubs, shots=shots)


def make(hardware, scale):
    return Counting(hardware, 1, scale)
"""


@pytest.fixture
def own_sampler(tmp_path, monkeypatch):
    (tmp_path / "own_sampler.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("own_sampler")
    del sys.modules["own_sampler"]


def true_energy(out, stem, device=None):
    with (out.folder / f"{stem}-circuit.qpy").open("rb") as file:
        (circuit,) = qpy.load(file)
    saved = json.loads((out.folder / f"{stem}-observable.json").read_text())
    observable = SparsePauliOp.from_sparse_list(saved["sparse_list"], saved["num_qubits"])
    return (device or HiddenDevice(Hardware.uniform(3), 1, 3)).energy(circuit, observable)


def test_it_tunes_and_measures_and_goes_on_after_a_failure(command, own_sampler, capsys):
    line = f"{SMALL} {OWN} hardware.tune=2e4 hardware.precision=0.02"
    own_sampler.most_jobs = 1
    with pytest.raises(SystemExit, match=r"connection was lost \(0 of 1 jobs"):
        command(line)
    own_sampler.most_jobs = None
    out = command(line)
    assert sum(own_sampler.paid) == out["tuning"]["shots"] + out["measurement"]["shots"]
    tuned = true_energy(out, "sampled")
    assert out["tuning"]["is_confirmed"] and tuned < true_energy(out, "device") - 0.03
    assert out["measurement"]["energy"] == pytest.approx(tuned, abs=0.08)
    rows = out.table("shots.csv")
    assert [row["stage"] for row in rows] == ["forecast", "untuned", "tuned", "measured"]
    assert int(rows[-1]["shots"]) == sum(own_sampler.paid) and out.has_plot("shots.png")

    tuning = out["tuning"]
    own_sampler.paid.clear()
    out = command(line.replace("0.02", "0.05"))
    assert out["tuning"] == tuning and sum(own_sampler.paid) == out["measurement"]["shots"]


def interrupted(command, own_sampler, line):
    own_sampler.most_jobs = len(own_sampler.paid) + 1
    with pytest.raises(SystemExit, match="connection was lost"):
        command(line)
    own_sampler.most_jobs = None


def test_shots_stay_with_their_circuit_when_the_calibration_changes(command, own_sampler, tmp_path, capsys):
    line = f"{SMALL.replace('uniform', 'file')} hardware.path=device.yaml {OWN} hardware.tune=5000"
    described = "{qubits: 3, edges: all, gates: [rz, sx, x, cz], two_qubit_error: %g}"
    (tmp_path / "device.yaml").write_text(described % 0.001)
    interrupted(command, own_sampler, line)
    first = (tmp_path / "out/device-circuit.qasm").read_text()
    (tmp_path / "device.yaml").write_text(described % 0.03)
    out = command(line)
    assert out["tuning"]["shots"] == sum(own_sampler.paid)
    assert "earlier shots were paid for" in capsys.readouterr().out

    assert (out.folder / "device-circuit.qasm").read_text() == first
    today = HiddenDevice(Hardware.from_file(tmp_path / "device.yaml"), 1, 0)
    assert out["noisy_energy"] == pytest.approx(true_energy(out, "device", today), abs=1e-6)
    assert float(out.table("shots.csv")[0]["energy"]) == pytest.approx(out["noisy_energy"])
    (row,) = out.table("device.csv")
    assert float(row["noisy_energy"]) == pytest.approx(out["noisy_energy"])

    other = command(line.replace("scale=3", "scale=2"))  # This sampler has paid for no circuit.
    assert (other.folder / "device-circuit.qasm").read_text() != first


def test_the_order_of_a_samplers_keys_changes_nothing(command, own_sampler):
    line = f"{SMALL} hardware.precision=0.1"
    measured = command(f"{line} {OWN}")["measurement"]
    own_sampler.paid.clear()
    assert command(" ".join([line, *reversed(OWN.split())]))["measurement"] == measured
    assert own_sampler.paid == []


def test_a_run_that_has_submitted_nothing_takes_the_new_calibration(command, own_sampler, tmp_path, capsys):
    line = f"{SMALL.replace('uniform', 'file')} hardware.path=device.yaml {OWN} hardware.precision=0.1"
    described = "{qubits: 4, edges: all, gates: [rz, sx, x, cz], readout_error: 0.01, "
    described += "exceptions: [{qubit: %d, readout_error: 0.5}]}"
    (tmp_path / "device.yaml").write_text(described % 0)
    own_sampler.most_jobs = 0
    with pytest.raises(SystemExit, match="connection was lost"):
        command(line)
    own_sampler.most_jobs = None
    (tmp_path / "device.yaml").write_text(described % 1)
    assert sorted(command(line)["hardware"]["layout"]) == [0, 2, 3]
    assert "shots were paid" not in capsys.readouterr().out


def test_a_finished_run_starts_afresh_once_its_sampler_is_edited(command, own_sampler, tmp_path):
    line = f"{SMALL} {OWN} hardware.precision=0.1"
    measured = command(line)["measurement"]
    (tmp_path / "own_sampler.py").write_text(MODULE.replace("hardware, 1, scale", "hardware, 2, 5 * scale"))
    del sys.modules["own_sampler"]
    out = command(line)
    assert out["measurement"] != measured and out["measurement"]["shots"] == sum(sys.modules["own_sampler"].paid)
    assert list(tmp_path.glob("out/earlier/1/checkpoints/*/*/*/measurement-*.sqlite"))


def test_an_edited_hamiltonian_gets_shots_of_its_own(command, own_sampler, tmp_path):
    model = "hamiltonian=file hamiltonian.path=h.txt"
    line = f"{SMALL.replace('qubits=3', model)} {OWN} hardware.tune=5000 hardware.precision=0.1"

    def edit(scale):
        (tmp_path / "h.txt").write_text(f"{-2 * scale} Z0 Z1\n{-scale} X0\n")
        for path in tmp_path.glob("out/checkpoints/*/vqe.safetensors"):
            path.unlink()

    edit(0.5)
    interrupted(command, own_sampler, line)
    edit(2)
    out = command(line)
    assert out["measurement"]["energy"] == pytest.approx(-2 * 5**0.5, abs=0.5)
    assert sum(own_sampler.paid[1:]) == out["tuning"]["shots"] + out["measurement"]["shots"]
    assert len(list(tmp_path.glob("out/checkpoints/*/*/*/tuning-*.sqlite"))) == 2


def test_an_edited_hamiltonian_is_compressed_and_measured_anew(command, own_sampler, tmp_path, monkeypatch):
    """Only the circuit shows this edit, since the observable stays."""
    line = f"task=compress hamiltonian=file hamiltonian.path=h.txt hardware=uniform {OWN} hardware.precision=0.05"
    line += " task.observable=Z0 task.max_work=1"
    (tmp_path / "h.txt").write_text("0.1 Z0 Z1\n0.1 X0\n")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="disk is full"):
        patch.setattr(devices, "_write_points", Mock(side_effect=OSError("the disk is full")))
        command(line)
    (tmp_path / "h.txt").write_text("0.1 Z0 Z1\n1.5 X0\n")
    for path in tmp_path.glob("out/checkpoints/*/*.*"):
        path.unlink()
    assert command(line)["measurement"]["energy"] == pytest.approx(math.cos(2 * 1.5 * 0.4), abs=0.3)


def test_too_many_shots_are_refused_before_tuning(command, own_sampler, capsys):
    line = f"{SMALL} {OWN} hardware.tune=5000 hardware.precision=0.05"
    with pytest.raises(SystemExit, match=r"more than hardware\.max_shots=1,000"):
        command(f"{line} hardware.max_shots=1000")
    assert own_sampler.paid == []
    own_sampler.most_jobs = 0
    with pytest.raises(SystemExit, match="connection was lost"):
        command(line)
    assert "in all: 5,000 to tune" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        (f"{SMALL.removesuffix(' hardware.max_seconds=5')} hardware.retrain=false", "hardware.max_seconds"),
        ("task=grow hamiltonian=xxz qubits=2 task.max_rounds=1 hardware=uniform", "task.max_seconds"),
    ],
)
def test_other_limits_pay_nothing_for_the_same_circuit(command, own_sampler, line, limits):
    line += f" {OWN} hardware.precision=0.1"
    measured = command(f"{line} {limits}=50")["measurement"]
    own_sampler.paid.clear()
    assert command(f"{line} {limits}=60")["measurement"] == measured
    assert own_sampler.paid == []


def test_another_device_pays_for_the_same_circuit(command, own_sampler):
    line = f"{SMALL} hardware.retrain=false {OWN} hardware.precision=0.1"
    command(line)
    own_sampler.paid.clear()
    assert command(f"{line} hardware.readout_error=0.1")["measurement"]["shots"] == sum(own_sampler.paid)


def test_the_default_sampler_goes_on_with_the_seeds_of_an_unbroken_run(command, monkeypatch):
    line = f"{SMALL} hardware.tune=5000 hardware.precision=0.1"
    unbroken = command(line, "unbroken")
    run = SimulatedDevice.run

    def one_job(self, pubs, *, shots):
        if self._num_jobs:
            raise ConnectionError("the connection was lost")
        return run(self, pubs, shots=shots)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="connection was lost"):
        patch.setattr(SimulatedDevice, "run", one_job)
        command(line)
    resumed = command(line)
    assert (resumed["tuning"], resumed["measurement"]) == (unbroken["tuning"], unbroken["measurement"])


def test_by_default_aer_simulates_the_stated_noise(command, capsys):
    noisy = "hardware.two_qubit_error=0.05 hardware.t1=5e-6 hardware.readout_error=0.05"
    out = command(f"{SMALL} {noisy} hardware.precision=0.02")
    assert "Aer simulates uniform" in capsys.readouterr().out
    assert out["noisy_energy"] > out["hardware"]["energy"] + 0.15
    assert out["measurement"]["energy"] == pytest.approx(out["noisy_energy"], abs=0.06)


def test_it_mitigates_the_circuit_as_it_was_grown(command, own_sampler):
    grown = "task=grow hamiltonian=xxz qubits=2 task.max_rounds=1 hardware=uniform hardware.two_qubit_error=0.1"
    out = command(
        f"{grown} {OWN} hardware.tune=1e4 hardware.precision=0.03 hardware.mitigate=true".replace("scale=3", "scale=1")
    )
    assert out["measurement"]["raw_energy"] > -2.88
    assert out["measurement"]["energy"] == pytest.approx(-3, abs=3 * out["measurement"]["standard_error"])
    assert out["measurement"]["standard_error"] < 0.05
    assert out.table("shots.csv")[-1]["stage"] == "mitigated"


def test_it_mitigates_the_untuned_circuit(command, own_sampler, monkeypatch):
    measured = []

    def measure(placed, **_):
        measured.append(placed)
        return Measurement(0.0, 0.1, 1)

    monkeypatch.setattr(device_runs, "measure", measure)
    out = command(f"{SMALL} {OWN} hardware.tune=2e4 hardware.precision=0.1 hardware.mitigate=true")
    untuned = (out.folder / "device-circuit.qasm").read_text()
    assert untuned != (out.folder / "sampled-circuit.qasm").read_text()
    assert qasm3.dumps(measured[0].to_pub()[0]) == untuned


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("hardware.mitigate=true", "hardware.mitigate would have no effect"),
        ("hardware.max_shots=5", "hardware.max_shots would have no effect"),
        (OWN, "hardware.sampler.* would have no effect"),
        ("hardware.precision=0", "hardware.precision must be above 0"),
        ("hardware.tune=1.5", "hardware.tune must be an integer"),
        ("hardware.tune=1e4 hardware.sampler=ibm", "hardware.sampler needs a function"),
        (f"hardware.tune=1e4 {OWN} +hardware.sampler.size=1", "has no key hardware.sampler.size"),
        ("task=compress hamiltonian=ising hardware.tune=1e4", "must stay the same unitary"),
    ],
)
def test_refusals_come_before_any_work(command, own_sampler, tmp_path, line, message):
    with pytest.raises(SystemExit, match=message):
        command(f"qubits=3 hardware=uniform {line}")
    assert not (tmp_path / "out/checkpoints").exists()
