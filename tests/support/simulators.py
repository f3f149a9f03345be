"""Slow and obvious references, written from gate matrices. They share no code with torchprop.

A program is a list of (name, qubits, angles, words); its angles are tensors or numbers.
"""

import functools
import itertools
import math
from collections import defaultdict

import torch


def _tensor(rows):
    return torch.tensor(rows, dtype=torch.complex128)


PAULI = {
    "I": _tensor([[1, 0], [0, 1]]),
    "X": _tensor([[0, 1], [1, 0]]),
    "Y": _tensor([[0, -1j], [1j, 0]]),
    "Z": _tensor([[1, 0], [0, -1]]),
}
STATES = {"0": [1, 0], "1": [0, 1], "+": [1, 1], "-": [1, -1], "r": [1, 1j], "l": [1, -1j]}


@functools.cache
def pauli(word):
    return functools.reduce(torch.kron, [PAULI[letter] for letter in word])


def rotation(word, angle):
    return torch.cos(angle / 2) * pauli("I" * len(word)) - 1j * torch.sin(angle / 2) * pauli(word)


def phase(angle):
    return _tensor([[1, 0], [0, 0]]) + torch.exp(1j * angle) * _tensor([[0, 0], [0, 1]])


def controlled(matrix):
    return torch.block_diag(torch.eye(len(matrix), dtype=matrix.dtype), matrix)


_SWAP = _tensor([[1, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
_SX = _tensor([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2
FIXED = {
    **{name: PAULI[name.upper()] for name in "xyz"},
    **{f"c{name}": controlled(PAULI[name.upper()]) for name in "xyz"},
    "h": _tensor([[1, 1], [1, -1]]) / math.sqrt(2),
    "s": _tensor([[1, 0], [0, 1j]]),
    "sdg": _tensor([[1, 0], [0, -1j]]),
    "sx": _SX,
    "sxdg": _SX.conj().resolve_conj(),
    "t": _tensor([[1, 0], [0, 1j**0.5]]),
    "tdg": _tensor([[1, 0], [0, (-1j) ** 0.5]]),
    "swap": _SWAP,
    "iswap": _tensor([[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]]),
    "ecr": (pauli("XI") - pauli("YX")) / math.sqrt(2),
    "ccx": controlled(controlled(PAULI["X"])),
    "cswap": controlled(_SWAP),
}


def unitary(name, angles, words):
    angles = [torch.as_tensor(angle, dtype=torch.float64) for angle in angles]
    if name in FIXED:
        return FIXED[name]
    if name == "u":
        return phase(angles[1]) @ rotation("Y", angles[0]) @ phase(angles[2])
    if name == "p":
        return phase(angles[0])
    if name.startswith("c"):
        return controlled(unitary(name[1:], angles, words))
    return rotation(words[0] if words else name[1:].upper(), angles[0])


def kraus(name, qubits, angles, words):
    """(weight, operator) pairs: rho -> sum of weight · K rho K†."""
    identity = "I" * len(qubits)
    if name == "depolarize":
        every = ["".join(word) for word in itertools.product("IXYZ", repeat=len(qubits))]
        return [(1 - angles[0], pauli(identity))] + [(angles[0] / len(every), pauli(word)) for word in every]
    if name in ("dephase", "pauli_channel"):
        return [(1 - sum(angles), pauli(identity))] + [(p, pauli(w)) for p, w in zip(angles, words or "Z", strict=True)]
    if name == "amplitude_damp":
        stay = _tensor([[1, 0], [0, 0]]) + (1 - angles[0]) ** 0.5 * _tensor([[0, 0], [0, 1]])
        return [(1, stay), (angles[0], _tensor([[0, 1], [0, 0]]))]
    return [(1, unitary(name, angles, words))]


def _apply(matrix, state, axes):
    count = len(axes)
    moved = torch.tensordot(matrix.reshape([2] * 2 * count), state, (list(range(count, 2 * count)), list(axes)))
    return moved.movedim(list(range(count)), list(axes))


def _observed(word, state):
    for factor in word.split():
        state = _apply(PAULI[factor[0]], state, [int(factor[1:])])
    return state


def state_vector(initial_state, program):
    vectors = [_tensor(STATES[label]) / _tensor(STATES[label]).norm() for label in initial_state]
    state = functools.reduce(torch.kron, vectors).reshape([2] * len(vectors))
    for name, qubits, angles, words in program:
        state = _apply(unitary(name, angles, words), state, qubits)
    return state


def pure_expectation(initial_state, program, terms):
    state = state_vector(initial_state, program)
    return sum(value * (state.conj() * _observed(word, state)).sum().real for value, word in terms)


def mixed_expectation(initial_state, program, terms):
    n, state = len(initial_state), state_vector(initial_state, []).flatten()
    density = torch.outer(state, state.conj()).reshape([2] * 2 * n)
    for name, qubits, angles, words in program:
        density = sum(
            weight * _apply(operator.conj(), _apply(operator, density, qubits), [n + q for q in qubits])
            for weight, operator in kraus(name, qubits, angles, words)
        )
    return sum(value * _observed(word, density).reshape(2**n, 2**n).trace().real for value, word in terms)


# Composite gates as rotations, last first, since each rotation adds a factor to a term.
_PARTS = {
    **{f"cr{axis}": [("Z" + axis.upper(), -0.5, 0), ("I" + axis.upper(), 0.5, 0)] for axis in "xyz"},
    "cp": [("ZZ", -0.5, 0), ("IZ", 0.5, 0), ("ZI", 0.5, 0)],
    "u": [("Z", 1, 1), ("Y", 1, 0), ("Z", 1, 2)],
    "p": [("Z", 1, 0)],
}


def _in_paulis(matrix, count):
    words = ["".join(word) for word in itertools.product("IXYZ", repeat=count)]
    parts = torch.einsum("wij,ji->w", torch.stack([pauli(word) for word in words]), matrix).real / 2**count
    return [(word, part) for word, part in zip(words, parts.tolist(), strict=True) if abs(part) > 1e-13]


def _rules(name, qubits, angles, words):
    """Functions from a gate's letters to (letters, factor, frequency, sines), to apply in turn."""

    def by_matrix(operators):
        def rule(word):
            matrix = sum(float(weight) * k.detach().mH @ pauli(word) @ k.detach() for weight, k in operators)
            return [(image, part, 0, 0) for image, part in _in_paulis(matrix, len(qubits))]

        return functools.cache(rule)

    def by_rotation(axis, angle):
        def rule(word):
            if torch.equal(pauli(axis) @ pauli(word), pauli(word) @ pauli(axis)):
                return [(word, 1.0, 0, 0)]
            [(image, sign)] = _in_paulis(1j * pauli(axis) @ pauli(word), len(qubits))
            return [(word, math.cos(angle), 1, 0), (image, sign * math.sin(angle), 1, 1)]

        return functools.cache(rule)

    if not angles or name in ("depolarize", "dephase", "pauli_channel", "amplitude_damp"):
        return [by_matrix(kraus(name, qubits, angles, words))]
    return [
        by_rotation(axis, scale * angles[index].item())
        if torch.is_tensor(angles[index])
        else by_matrix([(1, unitary("pauli_rotation", [scale * angles[index]], [axis]))])
        for axis, scale, index in _PARTS.get(name, [(words[0] if words else name[1:].upper(), 1, 0)])
    ]


def _on_whole_word(rule, qubits, word):
    images = []
    for image, *rest in rule("".join(word[q] for q in qubits)):
        changed = dict(zip(qubits, image, strict=True))
        images.append(("".join(changed.get(q, letter) for q, letter in enumerate(word)), *rest))
    return images


def word_by_word(initial_state, program, terms, max_weight=math.inf, max_frequency=math.inf, max_sines=math.inf):
    """(value, paths, final terms). Angles that are tensors count towards the frequency."""

    def light(word):
        return len(word) - word.count("I") <= max_weight

    live = defaultdict(lambda: [0.0, 0])
    for value, text in terms:
        letters = {int(factor[1:]): factor[0] for factor in text.split()}
        live["".join(letters.get(q, "I") for q in range(len(initial_state))), 0, 0] = [value, 1]
    live = {key: entry for key, entry in live.items() if light(key[0])}
    for name, qubits, angles, words in reversed(program):
        for rule in _rules(name, qubits, angles, words):
            following = defaultdict(lambda: [0.0, 0])
            images = {word: _on_whole_word(rule, qubits, word) for word in {key[0] for key in live}}
            for (word, frequency, sines), (value, paths) in live.items():
                for new, factor, more, more_sines in images[word]:
                    if frequency + more <= max_frequency and sines + more_sines <= max_sines:
                        entry = following[new, frequency + more, sines + more_sines]
                        entry[0] += value * factor
                        entry[1] += paths
            live = following
        live = {key: entry for key, entry in live.items() if light(key[0])}
    overlap = {"0Z": 1, "1Z": -1, "+X": 1, "-X": -1, "rY": 1, "lY": -1}
    total = count = 0
    for (word, _, _), (value, paths) in live.items():
        sign = math.prod(overlap.get(s + w, 0) for s, w in zip(initial_state, word, strict=True) if w != "I")
        total, count = total + sign * value, count + abs(sign) * paths
    return total, count, live


def dense(terms, num_qubits):
    """A sum of words as a NumPy matrix, with qubit 0 as the highest bit."""
    letters = [(value, {int(factor[1:]): factor[0] for factor in word.split()}) for value, word in terms]
    return sum(value * pauli("".join(word.get(q, "I") for q in range(num_qubits))) for value, word in letters).numpy()
