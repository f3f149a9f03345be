"""Seeded random problems, built for torchprop and for the references from one description."""

import math
import random

import torch

import torchprop as tp
from tests.support.simulators import FIXED

ROTATIONS = ["rx", "ry", "rz", "p", "u", "rxx", "ryy", "rzz", "rzx", "crx", "cry", "crz", "cp", "pauli_rotation"]
ALL_GATES = [*FIXED, *ROTATIONS]
CLIFFORDS = [name for name in FIXED if name not in ("t", "tdg", "ccx", "cswap")]
NOISE = ["depolarize", "dephase", "pauli_channel", "amplitude_damp"]
NUM_PARAMETERS, NUM_INPUTS = 5, 2


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def z(*qubits):
    return tp.PauliSum([(1.0, " ".join(f"Z{qubit}" for qubit in qubits))])


def value_and_gradient(function, *tensors):
    leaves = [tensor.detach().clone().requires_grad_() for tensor in tensors]
    value = function(*leaves) + 0 * leaves[0].sum()
    gradients = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    return torch.cat([part.flatten() for part in (value.detach(), *gradients)])


class Problem:
    def __init__(self, seed, num_qubits=4, length=25, gates=ALL_GATES, fixed_angles=True):
        self.random = rng = random.Random(seed)
        self.num_qubits, self.fixed_angles = num_qubits, fixed_angles
        self.initial_state = "".join(rng.choice("01+-rl") for _ in range(num_qubits))
        self.description = [self._gate(rng.choice(gates)) for _ in range(length)]
        words = {" ".join(f"{rng.choice('XYZ')}{q}" for q in sorted(self._qubits(rng.randint(0, 3)))) for _ in range(8)}
        self.terms = [(rng.uniform(-1, 1), word) for word in sorted(words)]
        self.observable = tp.PauliSum(self.terms)
        self.theta = doubles([rng.uniform(-3, 3) for _ in range(NUM_PARAMETERS)])
        self.inputs = doubles([rng.uniform(-3, 3) for _ in range(NUM_INPUTS)])

        self.circuit = circuit = tp.Circuit(num_qubits, initial_state=self.initial_state)
        symbols = [circuit.parameter(f"t{k}") for k in range(NUM_PARAMETERS)]
        symbols += [circuit.input(f"x{k}") for k in range(NUM_INPUTS)]
        for name, qubits, angles, words in self._bound(symbols):
            if name == "pauli_rotation":
                circuit.pauli_rotation(words[0], angles[0], qubits)
            elif name == "pauli_channel":
                circuit.pauli_channel(dict(zip(words, angles, strict=True)), qubits)
            else:
                getattr(circuit, name)(*angles, *qubits)

    def _qubits(self, count):
        return self.random.sample(range(self.num_qubits), count)

    def _word(self, count):
        return "".join(self.random.choice("IXYZXYZ") for _ in range(count))

    def _angle(self):
        a, b = (self.random.randrange(NUM_PARAMETERS + NUM_INPUTS) for _ in range(2))
        number, turns = self.random.uniform(-3, 3), self.random.randint(-5, 5)
        kinds = [
            lambda s: s[a],
            lambda s: s[b],
            lambda s: number * s[a] - 0.5,
            lambda s: (math.pi - s[a]) * s[b] / 3,
            lambda s: -s[a].sin() + s[b] ** 2 / (1 + (s[a] / 4).exp()),
            lambda s: number if self.fixed_angles else s[a],
            lambda s: turns * math.pi,
        ]
        return self.random.choice(kinds + [lambda s: turns * math.pi / 2] * self.fixed_angles)

    def _strength(self):
        a, number = self.random.randrange(NUM_PARAMETERS), self.random.uniform(0, 0.3)
        return self.random.choice([lambda s: number, lambda s: number * s[a].cos() ** 2])

    def _gate(self, name):
        if name in NOISE:
            count = self.random.randint(1, 2) if name in ("depolarize", "pauli_channel") else 1
            words = sorted({self._word(count) for _ in range(3)}) if name == "pauli_channel" else []
            return name, self._qubits(count), [self._strength() for _ in words or "p"], words
        if name in FIXED:
            return name, self._qubits(len(FIXED[name]).bit_length() - 1), [], []
        if name == "pauli_rotation":
            count = self.random.randint(1, 3)
            return name, self._qubits(count), [self._angle()], [self._word(count)]
        count = 1 if name in ("rx", "ry", "rz", "p", "u") else 2
        return name, self._qubits(count), [self._angle() for _ in range(3 if name == "u" else 1)], []

    def _bound(self, symbols):
        return [(name, qubits, [f(symbols) for f in angles], words) for name, qubits, angles, words in self.description]

    def reference(self, simulator, theta=None, inputs=None, **options):
        symbols = [*(self.theta if theta is None else theta), *(self.inputs if inputs is None else inputs)]
        return simulator(self.initial_state, self._bound(symbols), self.terms, **options)

    def assert_matches(self, surrogate, simulator):
        point = self.theta, self.inputs
        torch.testing.assert_close(
            value_and_gradient(lambda theta, inputs: surrogate(inputs, theta=theta), *point),
            value_and_gradient(lambda theta, inputs: self.reference(simulator, theta, inputs), *point),
            atol=1e-10,
            rtol=0,
        )
