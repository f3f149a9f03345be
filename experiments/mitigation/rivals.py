"""Runs Mitiq's circuits on a device, with our own correction of the readout."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.quantum_info import Statevector

from torchprop.circuit.gates import Operation
from torchprop.hardware.device.native import qiskit_circuit
from torchprop.hardware.measurement.readings import Setting, read
from torchprop.hardware.measurement.rounds import rounds_for
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.placement.scheduling import timed
from torchprop.hardware.words import LETTERS


def _on_the_device(circuits: list[list[Operation]], placed: Any, device: Any, shots: int) -> list[float]:
    """The observable has only words of Z. The gates run as they are, since folded ones must not cancel."""
    native = placed._native
    words = placed._words
    settings = [Setting(np.full(words.num_qubits, LETTERS.index("Z")))] * len(circuits)
    scheduled = [timed(gates, native.layout, native.hardware) for gates in circuits]
    with rounds_for(placed, "a rival", Service(device), shots, None, progress=False) as rounds:
        found = read(rounds, settings, scheduled.__getitem__, words.letters, shots)
        return [float(means.values @ words.coefficients) for means in found.means]


def _without_noise(gates: list[Operation], placed: Any) -> float:
    width = placed._words.num_qubits
    observable = placed._words.to_qiskit(range(width), width)
    return float(Statevector(qiskit_circuit(gates, width)).expectation_value(observable).real)


def mitiq_estimates(python: str, placed: Any, devices: Mapping[int, Callable[[], Any]], shots: int) -> list[dict]:
    """For each seed's device, the estimate of each setting. Each batch meets the device at the start of its drift."""
    command = [python, "-P", str(Path(__file__).with_name("mitiq_peer.py"))]
    found = []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        assert peer.stdin is not None and peer.stdout is not None
        for seed, new_device in devices.items():
            device = new_device()
            answer: Any = [[gate[:3] for gate in placed._native.gates], seed]
            while True:
                print(json.dumps(answer), file=peer.stdin, flush=True)
                ((kind, content),) = json.loads(peer.stdout.readline()).items()
                if kind == "estimates":
                    break
                circuits = [[Operation(name, tuple(on), tuple(angles)) for name, on, angles in c] for c in content]
                if kind == "ideal":
                    answer = [_without_noise(gates, placed) for gates in circuits]
                else:
                    device.shots = 0
                    answer = _on_the_device(circuits, placed, device, shots)
            found.append(content)
    return found
