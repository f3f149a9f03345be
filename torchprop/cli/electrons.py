"""The fermionic Hamiltonians of the command, and what it reports of them."""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchprop import fermions
from torchprop._runtime.files import write_tensors
from torchprop._runtime.memory import MemoryLimitError
from torchprop.circuit.circuit import Circuit
from torchprop.fermions import FermionHamiltonian, xyz
from torchprop.fermions.molecules import specified
from torchprop.hardware.words import Electrons
from torchprop.interop.text import read_text
from torchprop.methods.choice import expectation
from torchprop.reference import Reference
from torchprop.reference.fermions import coupled_cluster, may_have_a_lower_ion, may_have_a_lower_state
from torchprop.training import random_start

if TYPE_CHECKING:
    from torchprop.cli.run import Run

# A title that says no more than this leaves the integrals, and so their file's name, as they are without it.
_PLAIN_MOLECULE = {"charge": (0,), "multiplicity": (1, 2), "unit": ("angstrom",)}
_TELLING_TITLE = re.compile("charg|chr?g|mult|uhf|unpaired|pos", re.IGNORECASE)
_KEPT_ELECTRONS = 1e-9  # A mean square miss of the numbers of electrons below this is a rounding error.


def molecule(run: Run, **settings: Any) -> FermionHamiltonian:
    """Kept with the checkpoints, so that a resumed run has the very same orbitals, and does not wait for PySCF."""
    from safetensors.torch import load_file

    # The name is the one that earlier releases gave, wherever the molecule is the one that they read.
    named = {key: value for key, value in settings.items() if key not in ("ecp", "frame") or value is not None}
    named["charge"] = settings["charge"] or 0
    total_spin = None
    if xyz.names_a_file(settings["atoms"]):
        settings["atoms"] = run.path(settings["atoms"])
        lines = [*read_text(settings["atoms"]).rstrip().split("\n"), ""]
        has_plain_title = lines[0].strip().isdecimal() and not _TELLING_TITLE.search(lines[1])
        named["atoms"] = "\n".join(lines[2:] if has_plain_title else lines)
        if settings["unit"] == "angstrom" and not run.settings.is_typed("hamiltonian.unit"):
            settings["unit"] = None  # The key's default yields to the file's title.
        stated = specified(*(settings.get(key) for key in ("atoms", "frame", "charge", "spin", "unit")))
        total_spin = stated.total_spin
        if any(value not in _PLAIN_MOLECULE.get(key, ()) for key, value in stated.title.worded.items()):
            named["stated"] = stated.unit, stated.charge, stated.spin
    key = hashlib.sha256(json.dumps(named, default=str).encode()).hexdigest()[:16]
    path = run.checkpoints() / f"integrals-{key}.safetensors"
    if not path.exists():
        made = fermions.molecule(**settings)
        fields = {name: getattr(made, name) for name in ("one_body", "two_body", "electrons", "constant")}
        path.parent.mkdir(parents=True, exist_ok=True)
        kinds = {name: torch.int64 if name == "electrons" else torch.float64 for name in fields}
        tensors = {name: torch.tensor(value, dtype=kinds[name], device="cpu") for name, value in fields.items()}
        write_tensors(path, tensors)
    with torch.device("cpu"):  # Older releases of safetensors read onto the default device.
        saved: Any = load_file(path)
    return FermionHamiltonian(**saved, spin_order=settings["spin_order"], total_spin=total_spin)


def check_ansatz(run: Run, hamiltonian: FermionHamiltonian, circuit: Circuit) -> None:
    """Refuse to train a circuit that could leave the electrons, the spin or the symmetry for a lower energy."""
    if "optimizer" not in (run.settings.task.declaration.keys or ()):
        return  # The task reports on a circuit as it is, so any circuit will do.
    ansatz = run.settings.options["ansatz"]
    family = ansatz.label
    is_the_users = ansatz.is_built_in_option("file") or not ansatz.is_built_in
    if may_have_a_lower_state(hamiltonian):
        raise ValueError(
            f"ansatz={family} does not keep the stated total spin or symmetry of the electrons, "
            "and another may have a lower energy; task=grow keeps both"
        )
    if ansatz.is_built_in_option("uccsd"):
        return
    cause = f"ansatz={family} does not keep the number of electrons"
    if not may_have_a_lower_ion(hamiltonian):
        if not is_the_users:
            warnings.warn(f"{cause}, so its energy is only an upper bound; ansatz=uccsd and task=grow do", stacklevel=2)
    elif not is_the_users or not _keeps_electrons(run, hamiltonian, circuit):
        raise ValueError(
            f"{cause} of each spin, and another number may have a lower energy; use ansatz=uccsd or task=grow"
        )


def _keeps_electrons(run: Run, hamiltonian: FermionHamiltonian, circuit: Circuit) -> bool:
    """Whether the mean square miss of both numbers vanishes at random angles."""
    spins = np.argsort(hamiltonian._qubits) // hamiltonian.num_orbitals
    leak = Electrons(spins, hamiltonian.electrons).leak(hamiltonian.num_qubits)
    theta = random_start(circuit, spread=1.0)[0]
    try:
        miss = expectation(circuit, leak.to_sum(), max_memory=run.config.max_memory)(theta=theta).item()
    except MemoryLimitError:
        raise ValueError(
            "the circuit is too large to check that it keeps the number of electrons. If it does, write "
            "to_qubits() with write_observable, and give that as hamiltonian=file"
        ) from None
    return miss + leak.constant < _KEPT_ELECTRONS


def compare(run: Run, hamiltonian: FermionHamiltonian, energy: float, reference: Reference) -> dict[str, Any]:
    """Print the energy beside the classical ones, and return those for result.json."""
    with run.timed("reference"):
        ccsd, remark = coupled_cluster(hamiltonian) if run.config.reference else (None, "none: reference=false")
    start = hamiltonian.hartree_fock_energy
    name, base = ("FCI", reference.energy) if reference.energy is not None else ("CCSD", ccsd)
    model = run.settings.options["hamiltonian"]
    is_in_hartree = model.is_built_in_option("molecule") or model.is_built_in_option("fcidump")
    unit, milli = (" Ha", "mHa") if is_in_hartree else ("", "/ 1000")
    origin, origin_energy = ("Hartree-Fock", start) if base is None else (name, base)
    rows = {"Hartree-Fock": start, "CCSD": remark if ccsd is None else ccsd, "the circuit": energy}
    rows["FCI"] = reference.method if reference.energy is None else reference.energy
    for label, value in rows.items():
        if isinstance(value, str):
            run.say(f"{label:17} {value}")
        elif label == origin:
            run.say(f"{label:17} {value:.6f}{unit}")
        else:
            distance = 1000 * (value - origin_energy)
            run.say(f"{label:17} {value:.6f}{unit}  {distance:+10.3f} {milli} from {origin}")
    share = (start - energy) / (start - base) if base is not None and start - base > 1e-9 else None
    if share is not None:
        run.say(f"{'correlation':17} {share:.2%} of {name}'s")
    return {
        "hartree_fock_energy": start,
        "ccsd_energy": ccsd,
        "fci_energy": reference.energy,
        "correlation_share": share,
        "correlation_share_of": None if share is None else name,
        "electrons": hamiltonian.electrons,
    }
