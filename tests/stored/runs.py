"""Commands for every task that resumes. A folder is found by its settings, so they use every option of every group."""

import csv
import json
import os
import runpy
import shlex
import sys
import warnings
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

from torch.nn.modules.module import register_module_forward_hook

import torchprop as tp

STEPS, STOPPED_AT = 40, 30  # of each stage of training, and of the last one when Ctrl-C came


class Training(NamedTuple):
    """A command that trains `stages` times, for `STEPS` steps each."""

    settings: str
    stages: int = 1
    is_finished: bool = False

    @property
    def line(self):
        return f"{self.settings} optimizer.steps={STEPS}"


class Search(NamedTuple):
    """A command that has run to the value of its `limit`, and that does no new work when that is 0."""

    settings: str
    limit: str
    value: int

    @property
    def line(self):
        return f"{self.settings} {self.limit}={self.value}"

    @property
    def line_without_work(self):
        return f"{self.settings} {self.limit}=0"


_SMALL = "qubits=4 ansatz.depth=1 restarts=2"
_DIAGRAM = "qubits=4 ansatz.depth=1 restarts=1 task.kappa=[0,0.8] task.h=[0.1]"
TRAININGS = {
    "vqe": Training(_SMALL),
    "vqe-finished": Training(f"{_SMALL} optimizer=lbfgs hamiltonian=xxz ansatz=staircase seed=3", is_finished=True),
    "vqe-noisy": Training(f"{_SMALL} hamiltonian=j1j2 noise.two_qubit=0.01 truncation=paper start=random"),
    "vqe-budget": Training("qubits=4 ansatz=brickwork truncation=budget truncation.refresh_every=12 device=cpu"),
    "vqe-numeric": Training(
        "qubits=4 hamiltonian=ising lattice=square ansatz=hardware_efficient ansatz.depth=1 "
        "method=numeric threshold=1e-3"
    ),
    "vqe-state": Training(
        "hamiltonian=ising lattice=heavy_hex lattice.rows=1 lattice.columns=1 ansatz=hamiltonian_variational "
        "method=state restarts=1 reference=false"
    ),
    "vqe-maxcut": Training("hamiltonian=maxcut lattice=edges lattice.path=inputs/edges.txt ansatz=qaoa restarts=1"),
    "vqe-files": Training(
        "hamiltonian=file hamiltonian.path=inputs/observable.txt ansatz=file ansatz.path=inputs/ansatz.qasm "
        "start=inputs/start.json hardware=file hardware.path=inputs/device.yaml hardware.retrain=false"
    ),
    "vqe-uccsd": Training("hamiltonian=fcidump hamiltonian.path=inputs/FCIDUMP ansatz=uccsd reference=false"),
    "phase-diagram": Training(f"task=phase_diagram {_DIAGRAM} task.rounds=1", stages=3),
    "autoencoder": Training(f"task=autoencoder {_DIAGRAM} task.rounds=0", stages=3),
    "classification": Training("task=classification qubits=2 task.features=3 task.layers=1"),
    "generation": Training("task=generation task.rows=2 task.columns=2 ansatz.depth=1 restarts=1 task.samples=0"),
    "qaoa": Training("task=qaoa qubits=6 restarts=2", stages=2),
}
SEARCHES = {
    "grow": Search("task=grow hamiltonian=j1j2 lattice=square qubits=6", "task.max_rounds", 2),
    "grow-molecule": Search(
        "task=grow hamiltonian=molecule \"hamiltonian.atoms='H 0 0 0; H 0 0 1.2'\" reference=false",
        "task.max_rounds",
        1,
    ),
    "grow-uniform": Search(
        "task=grow hamiltonian=ising hamiltonian.h=1.5 qubits=3 hardware=uniform task.max_two_qubit_gates=3",
        "task.max_rounds",
        2,
    ),
    "grow-ibm": Search(
        "task=grow hamiltonian=hubbard qubits=4 hardware=ibm hardware.name=fake_manila reference=false",
        "task.max_rounds",
        1,
    ),
    "compress": Search("task=compress hamiltonian=ising qubits=3 task.steps=1 task.repeats=1", "task.max_seconds", 60),
    "compress-layers": Search(
        "task=compress hamiltonian=ising qubits=3 task.time=0.8 task.layers=2 task.repeats=1", "task.max_seconds", 60
    ),
}
SWEEP = Training("--multirun qubits=3 ansatz.depth=1 restarts=1 hamiltonian.h=0.2,0.8", is_finished=True)
SHOTS = (
    "qubits=2 ansatz.depth=1 restarts=1 optimizer.steps=40 reference=false "
    "hardware=uniform hardware.retrain=false hardware.tune=2000 hardware.precision=0.1"
)

# The files that the commands name.
INPUTS = {
    "edges.txt": "0 1\n1 2\n2 0\n2 3\n",
    "observable.txt": "0.5 Z0 Z1\n-0.8 X0\n0.3 Y0 Y1\n",
    "ansatz.qasm": (
        'OPENQASM 3.0;\ninclude "stdgates.inc";\ninput float[64] a;\ninput float[64] b;\nqubit[2] q;\n'
        "ry(a) q[0];\ncx q[0], q[1];\nry(b) q[1];\n"
    ),
    "start.json": '{"a": 0.4, "b": -0.7}\n',
    "device.yaml": (
        "qubits: 2\nedges: all\ngates: [rz, sx, cz]\none_qubit_error: 2e-4\ntwo_qubit_error: 3e-3\n"
        "one_qubit_duration: 30e-9\ntwo_qubit_duration: 70e-9\nt1: 2e-4\nt2: 2e-4\nreadout_error: 0.01\n"
    ),
    "FCIDUMP": (
        "&FCI NORB=2, NELEC=2, MS2=0,\n&END\n0.6 1 1 1 1\n0.2 2 1 2 1\n0.6 2 2 1 1\n0.62 2 2 2 2\n"
        "-1.0 1 1 0 0\n-0.6 2 2 0 0\n0.4 0 0 0 0\n"
    ),
}
# The keys of result.json that follow from the checkpoint, and from no later check or placing.
_OUTCOMES = "energy truncated_energy steps loss accuracy mean_scores mean_relative_error expected_cuts two_qubit_gates"


def command(line, folder):
    """Run `python -m torchprop` in this process, which saves the imports."""
    place = f"hydra.{'sweep' if '--multirun' in line else 'run'}.dir={folder}"
    with (
        mock.patch.object(sys, "argv", ["torchprop", *shlex.split(line), place]),
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
        mock.patch.dict(os.environ),
    ):
        runpy.run_module("torchprop", run_name="__main__")


def _is_a_loss(module):
    """The search for a product start calls a Module too, but one whose words each have a single letter."""
    if isinstance(module, tp.learning.MMDLoss | tp.learning.Autoencoder | tp.learning.ReuploadingClassifier):
        return True
    observables = getattr(module, "observables", None)
    return isinstance(observables, tp.PauliSum) and any(len(word.split()) > 1 for _, word in observables)


@contextmanager
def evaluations(interrupt_after=None):
    """Yield a list that gains an entry whenever a loss is evaluated."""
    calls = []

    def count(module, *_):
        if _is_a_loss(module):
            if len(calls) == interrupt_after:
                raise KeyboardInterrupt
            calls.append(type(module).__name__)

    with register_module_forward_hook(count):
        yield calls


def table_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def outcome_of(folder):
    result = json.loads((folder / "result.json").read_bytes())
    return {key: result[key] for key in _OUTCOMES.split() if key in result}


def shot_facts(folder):
    result = json.loads((folder / "result.json").read_bytes())
    return {key: result[key] for key in ("tuning", "measurement")}


def training_facts(folder):
    facts = {"outcome": outcome_of(folder)}
    if (folder / "history.csv").exists():
        facts["history"] = [float(row["restart_0"]) for row in table_of(folder / "history.csv")]
    if (folder / "parameters.json").exists():
        facts["parameters"] = json.loads((folder / "parameters.json").read_bytes())
    return facts
