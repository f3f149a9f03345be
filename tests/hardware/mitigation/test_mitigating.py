"""experiments/mitigation has larger circuits, more seeds and a peer."""

import math
import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import (
    CZGate,
    Measure,
    RXGate,
    RZGate,
    UGate,
    XGate,
    get_standard_gate_name_mapping,
    iSwapGate,
)
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler

import torchprop as tp
from experiments.hidden_device import HiddenDevice
from experiments.mitigation.__main__ import evolution
from experiments.mitigation.device import QuickDevice
from tests.hardware.measurement.test_jobs import Cloud, end_the_process
from torchprop._runtime.memory import MemoryLimitError
from torchprop.circuit.gates import GATES
from torchprop.hardware import Hardware, measure, place, shots_for
from torchprop.hardware.device.native import qiskit_circuit
from torchprop.hardware.mitigation.skeleton import Skeleton
from torchprop.hardware.mitigation.template import Euler, Template
from torchprop.hardware.mitigation.twirling import Twirler, balanced_flips

OBSERVABLE = tp.PauliSum([(1, "X0 Y1"), (-0.5, "Y1"), (0.7, "Z0 Z1"), (2, "")])


def mitigated(placed, sampler, precision, **options):
    return measure(placed, sampler, precision=precision, mitigate=True, **{"seed": 0, "progress": False} | options)


def pair_on(hardware):
    circuit = tp.Circuit(2)
    circuit.u(0.5, 0.4, 0.2, 0)
    circuit.rx(-0.9, 1)
    circuit.rzz(-0.8, 0, 1)
    circuit.ry(0.6, 0)
    return place(circuit, [], OBSERVABLE, hardware, retrain=False)


def target_with(*gates):
    target = Target(num_qubits=2)
    for gate in (*gates, Measure()):
        places = [(0, 1)] if gate.num_qubits == 2 else [(0,), (1,)]
        error = 0.0 if gate.name == "rz" else 1e-3
        target.add_instruction(gate, {on: InstructionProperties(1e-4 * error, error) for on in places})
    return target


ANY_U = UGate(*map(Parameter, "abc"))
GATE_SETS = ["rz sx ecr", "u cx", "rz ry rx rxx", "rz rx rzz", "rx ry cz", "r cz"]
TARGETS = {"iswap": (ANY_U, iSwapGate()), "aliases": (RZGate(Parameter("a")), RXGate(math.pi / 2), CZGate())}


@pytest.mark.filterwarnings("ignore:.*states no")
@pytest.mark.parametrize("gates", [*GATE_SETS, *TARGETS])
def test_twirls_and_repeats_keep_the_circuit_in_any_gates(gates):
    hardware = target_with(*TARGETS[gates]) if gates in TARGETS else Hardware.uniform(2, gates=gates.split())
    placed = pair_on(hardware)
    names = set()

    class Watching(StatevectorSampler):
        def run(self, pubs, *, shots):
            names.update(name for (circuit,) in pubs for name in circuit.count_ops())
            return super().run(pubs, shots=shots)

    found = mitigated(placed, Watching(seed=np.random.default_rng(1)), 0.05)
    assert abs(found.energy - placed.energy) < 4 * found.standard_error < 0.2
    assert names <= {*placed._native.hardware.gates, "delay", "measure"}


@pytest.mark.filterwarnings("ignore:.*states no")
@pytest.mark.parametrize("name", [name for name, gate in GATES.items() if gate.num_qubits == 2 and name != "swap"])
def test_every_twirl_has_exactly_the_circuits_outcomes_on_any_two_qubit_gate(name):
    """The first angle is too close to a quarter turn for any shots to show that it was taken for one."""
    circuit = tp.Circuit(2, initial_state="+r")
    circuit.rzz(math.pi / 2 - 1e-3, 0, 1)
    circuit.u(0.5, 0.4, 0.2, 0)
    hardware = target_with(ANY_U, get_standard_gate_name_mapping()[name])
    native = place(circuit, [], OBSERVABLE, hardware, retrain=False)._native
    folded = Skeleton.of(native).folded(3)
    fill = Template(folded, native).filler(lambda own: qiskit_circuit(own.gates, 2))
    rng = np.random.default_rng(0)
    flips = balanced_flips(2, rng)
    expected = Statevector(circuit.to_qiskit()).probabilities()
    for slots, (first, second) in zip(Twirler(folded).twirled(Euler.of(folded.slots), flips, rng), flips, strict=True):
        found = Statevector(fill(slots)).probabilities()
        assert found[np.arange(4) ^ (first + 2 * second)] == pytest.approx(expected, abs=1e-9)


def test_the_values_of_the_words_and_the_raw_energy_on_aer(capsys):
    hardware = Hardware.uniform(2, two_qubit_error=0.08, t1=20e-6, t2=20e-6)
    placed = pair_on(hardware)
    shots = shots_for(placed, precision=0.02, mitigate=True)
    device = HiddenDevice(hardware, scale=0)
    with pytest.raises(ValueError, match=f"takes {shots:,} shots, more than max_shots"):
        mitigated(placed, device, 0.02, max_shots=shots - 1)
    found = mitigated(placed, device, 0.02, max_shots=shots, progress=True)
    assert f"takes {shots:,} shots" in capsys.readouterr().err and found.shots == device.shots == shots
    assert abs(placed.energy - placed.noisy_energy) > 0.09
    assert found.raw_energy == pytest.approx(placed.noisy_energy, abs=0.05)
    assert abs(found.energy - placed.energy) < 3 * found.standard_error < 0.07

    state = Statevector(placed.circuit.to_qiskit(placed.theta))
    plain = measure(placed, StatevectorSampler(seed=np.random.default_rng(0)), precision=0.01)
    assert plain.raw_energy == plain.energy
    for each in (found, plain):
        exact = {word: state.expectation_value(tp.PauliSum([(1, word)]).to_qiskit(2)).real for word in each.values}
        assert list(each.values) == ["X0 Y1", "Y1", "Z0 Z1"] and each.values == pytest.approx(exact, abs=0.05)
        assert sum(weight * each.values.get(word, 1) for weight, word in OBSERVABLE) == pytest.approx(each.energy)
        assert pickle.loads(pickle.dumps(each)) == each


def test_the_error_bar_covers_on_devices_with_hidden_errors():
    placed = evolution(3, 2, Hardware.uniform(3, two_qubit_error=0.02))
    found = [mitigated(placed, QuickDevice(placed._native.hardware, seed), 0.015, seed=seed) for seed in range(20)]
    raw, errors, bars = np.array([(each.raw_energy, each.energy, each.standard_error) for each in found]).T
    errors -= placed.energy
    assert 0.6 < np.sqrt(np.mean((errors / bars) ** 2)) < 1.35 and np.median(bars) < 1.2 * 0.015
    assert abs(errors.mean()) < 0.01 and abs(raw.mean() - placed.energy) > 0.08


def test_the_value_comes_from_the_device_and_not_from_a_forecast(monkeypatch):
    def out_of_reach(*_):
        raise MemoryLimitError("no value can be computed")

    class Tilting(QuickDevice):
        """It changes every angle that is no quarter turn, so it runs another circuit and the same neighbours."""

        def read(self, circuit):
            gates, measured = super().read(circuit)
            return [tilted(gate) if gate.name == "rz" else gate for gate in gates], measured

    def tilted(gate):
        whole = round(gate.angles[0] / (math.pi / 2)) * math.pi / 2
        return gate._replace(angles=(whole + 0.6 * (gate.angles[0] - whole),))

    def ladder(angle):
        circuit = tp.Circuit(3)
        for qubit in (0, 1, 0, 1):
            circuit.rx(angle, qubit)
            circuit.cz(qubit, qubit + 1)
        return place(circuit, [], tp.PauliSum([(1, "Z0"), (1, "Z1")]), hardware, retrain=False)

    hardware = Hardware.uniform(3, two_qubit_error=0.03)
    placed = ladder(0.7)
    other = ladder(0.6 * 0.7)
    monkeypatch.setattr("torchprop.simulators.noisy.network.Network.__init__", out_of_reach)
    monkeypatch.setattr("torchprop.methods.numeric.model.Model.__init__", out_of_reach)
    unknown = replace(placed, energy=math.nan, noisy_energy=math.nan)
    for device, truth in ((QuickDevice, placed.energy), (Tilting, other.energy)):
        found = mitigated(unknown, device(hardware, 3), 0.025)
        assert abs(found.energy - truth) < 3 * found.standard_error < abs(found.raw_energy - truth)
    assert abs(other.energy - placed.energy) > 0.4


class Depolarising(AerSampler):
    """A shot survives with a chance that depends on its circuit's CZ gates, and on the shots before it."""

    def __init__(self, survival):
        super().__init__(seed=0)
        self.survival = survival
        self.rng = np.random.default_rng(0)
        self.shots = 0

    def run(self, pubs, *, shots):
        results = super().run(pubs, shots=shots).result()
        for (circuit,), result in zip(pubs, results, strict=True):
            outcomes = result.data.outcomes
            is_lost = self.rng.random(shots) > self.survival(circuit.count_ops().get("cz", 0), self.shots)
            coins = self.rng.random((is_lost.sum(), outcomes.num_bits)) < 0.5
            outcomes.array[is_lost] = np.packbits(coins, 1, bitorder="little")[:, ::-1]
            self.shots += shots
        return SimpleNamespace(result=lambda: results)


def mirror(size, depth, hardware, observable, **options):
    """It returns to the state 0 but for a turn of each qubit, which keeps its two halves from cancelling."""
    half = tp.Circuit(size)
    rng = np.random.default_rng(0)
    for _ in range(depth):
        for qubit in range(size):
            half.u(*rng.uniform(0, math.tau, 3), qubit)
        for qubit in [*range(0, size - 1, 2), *range(1, size - 1, 2)]:
            half.cz(qubit, qubit + 1)
    turns = tp.Circuit(size)
    for qubit in range(size):
        turns.rx(0.05, qubit)
    circuit = half.compose(turns).compose(half.inverse())
    truth = Statevector(circuit.to_qiskit()).expectation_value(observable.to_qiskit(size)).real
    return place(circuit, [], observable, hardware, retrain=False, **options), truth


def test_a_circuit_whose_forecast_is_out_of_reach():
    size = 14
    parity = tp.PauliSum([(1, " ".join(f"Z{qubit}" for qubit in range(size)))])
    errors = {"two_qubit_error": 1e-3, "one_qubit_error": 1e-5, "readout_error": 0}
    hardware = Hardware.uniform(size, gates=["u", "cz"], t1=1, t2=1, **errors)
    with pytest.warns(UserWarning, match="spans the whole range"):
        placed, truth = mirror(size, 3, hardware, parity, max_seconds=0, max_memory="50MB")
    found = mitigated(placed, Depolarising(lambda gates, _: 0.997**gates), 0.03)
    assert abs(placed.energy - truth) > 0.5 and abs(found.raw_energy - truth) > 0.2
    assert abs(found.energy - truth) < 3 * found.standard_error < 0.12


@pytest.mark.parametrize(
    "survival",
    [
        lambda gates, _: 0.85 * 0.98**gates if gates else 1,
        lambda gates, _: math.exp(-0.03 * gates - 0.005 * gates**2),
        lambda gates, shots: (0.99 - 0.06 * min(shots / 60_000, 1)) ** gates,
    ],
    ids=["noise that repeats do not multiply", "noise that adds up coherently", "drift"],
)
def test_noise_that_extrapolation_alone_gets_wrong(survival):
    circuit = tp.Circuit(2)
    circuit.ry(0.3, 0)
    circuit.rxx(0.3, 0, 1)
    hardware = Hardware.uniform(2, two_qubit_error=0.02, readout_error=0)
    placed = place(circuit, [], tp.PauliSum([(1, "Z0")]), hardware, retrain=False)
    found = mitigated(placed, Depolarising(survival), 0.002)
    assert abs(found.energy - placed.energy) < min(3 * found.standard_error, 0.015)


class Excited(AerSampler):
    """Each qubit starts in 1 with this chance."""

    def __init__(self, chance):
        super().__init__(seed=0, options={"backend_options": {"method": "density_matrix"}})
        self.flip = pauli_error([("X", chance), ("I", 1 - chance)]).to_instruction()

    def run(self, pubs, *, shots):
        start = pubs[0][0].copy_empty_like()
        for qubit in start.qubits:
            start.append(self.flip, [qubit])
        return super().run([(start.compose(circuit),) for (circuit,) in pubs], shots=shots)


@pytest.mark.parametrize("chance", [0.01, 0.03])
def test_qubits_that_start_in_1_give_each_word_a_miss_of_its_own(chance):
    """The raw value of the first word is too large by twice the chance, and that of the second too small."""
    circuit = tp.Circuit(2)
    circuit.ry(0.3, 0)
    circuit.cx(0, 1)
    placed = place(circuit, [], tp.PauliSum([(1, "Z0 Z1"), (-1, "Z1")]), Hardware.uniform(2), retrain=False)
    found = mitigated(placed, Excited(chance), 0.003)
    truth = 1 - math.cos(0.3)
    assert found.raw_energy - truth > 3 * chance
    assert abs(found.energy - truth) < min(2 * found.standard_error, 1.5 * chance)
    assert found.standard_error < 2 * chance
    assert found.values == pytest.approx({"Z0 Z1": 1, "Z1": math.cos(0.3)}, abs=chance)


def test_the_bar_counts_a_miss_that_differs_between_the_paths_of_a_word():
    """Two paths cancel in the value. One starts on both qubits, so it loses more, and the chance itself is left."""
    circuit = tp.Circuit(2)
    circuit.ry(math.pi / 4, 0)
    circuit.cx(1, 0)
    circuit.ry(-math.pi / 4, 0)
    placed = place(circuit, [], tp.PauliSum([(1, "X0")]), Hardware.uniform(2), retrain=False)
    found = mitigated(placed, Excited(0.03), 0.005)
    assert abs(found.energy) < 2.5 * found.standard_error < 0.08


def test_paths_that_add_nothing_to_the_value_do_not_teach_its_miss():
    """The value's only path starts on one qubit, so it has no miss. Most of the neighbours' start on all three."""
    circuit = tp.Circuit(3)
    circuit.cx(1, 0)
    circuit.cx(1, 2)
    circuit.rx(1.0, 1)
    placed = place(circuit, [], tp.PauliSum([(1, "Z1")]), Hardware.uniform(3), retrain=False)
    found = mitigated(placed, Excited(0.05), 0.005)
    assert abs(found.energy - math.cos(1.0)) < 3 * found.standard_error < 0.04


def test_a_gate_that_only_mitigation_needs_is_missed_before_any_job():
    class Device:
        backend = SimpleNamespace(name="lame", target=target_with(RZGate(Parameter("a")), XGate()))

        def run(self, pubs, *, shots):
            pytest.fail("a job was submitted")

    Device.backend.target.add_instruction(Delay(Parameter("t")))
    placed = place(tp.Circuit(2, initial_state="11"), [], tp.PauliSum([(1, "Z0 Z1")]), Hardware.uniform(2))
    assert set(placed.to_pub()[0].count_ops()) <= {"x", "rz", "delay"}
    with pytest.raises(ValueError, match="lame has no sx"):
        mitigated(placed, Device(), 0.05)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_where_nothing_is_left_the_bar_is_the_whole_range(seed):
    placed = pair_on(Hardware.uniform(2))
    with pytest.warns(UserWarning, match="too little to mitigate"):
        found = mitigated(placed, Depolarising(lambda gates, _: 0.0 if gates else 1.0), 0.05, seed=seed)
    assert found.energy == found.raw_energy and found.standard_error >= 2.2


def test_a_circuit_that_its_calibration_wipes_out_is_refused_before_any_job():
    placed, _ = mirror(4, 12, Hardware.uniform(4, two_qubit_error=0.05), tp.PauliSum([(1, "Z1")]))
    with pytest.raises(ValueError, match="more than max_shots"):
        mitigated(placed, cloud := Cloud(), 0.1)
    assert cloud.jobs == []


def test_without_gates_on_two_qubits_and_without_noise():
    hardware = Hardware.uniform(2, one_qubit_error=0, two_qubit_error=0, readout_error=0, t1=math.inf, t2=math.inf)
    placed = place(tp.Circuit(2, initial_state="1+"), [], tp.PauliSum([(1, "Z0"), (3, "X1")]), hardware)
    found = mitigated(placed, QuickDevice(hardware, scale=0), 0.05)
    assert found.energy == pytest.approx(2) and 0 < found.standard_error < 0.05


@pytest.mark.parametrize("trouble", [{"troubles": {20: KeyboardInterrupt()}}, {"takes": 9}], ids=["Ctrl-C", "refused"])
def test_the_same_call_goes_on_with_the_same_twirls(tmp_path, trouble):
    placed = pair_on(Hardware.uniform(2))
    cloud = Cloud(**trouble)
    cloud.device = QuickDevice(placed._native.hardware)
    with pytest.raises((ConnectionError, KeyboardInterrupt), match="the same call goes on"):
        mitigated(placed, cloud, 0.03, checkpoint=tmp_path / "shots")
    end_the_process()
    found = mitigated(pair_on(Hardware.uniform(2)), cloud, 0.03, checkpoint=tmp_path / "shots", seed=1)
    assert found.shots == cloud.bill == shots_for(placed, precision=0.03, sampler=cloud, mitigate=True)
    assert abs(found.energy - placed.energy) < 4 * found.standard_error < 0.15
    assert mitigated(placed, cloud, 0.03, checkpoint=tmp_path / "shots") == found and cloud.bill == found.shots
    with pytest.raises(ValueError, match="holds the shots of another"):
        measure(placed, cloud, precision=0.03, checkpoint=tmp_path / "shots")
