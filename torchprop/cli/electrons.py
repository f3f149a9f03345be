"""The fermionic Hamiltonians of the command, and what it reports of them."""

from __future__ import annotations

import hashlib
import json
import re
from typing import Any

import torch
from safetensors.torch import load_file

from torchprop import fermions
from torchprop._files import write_tensors
from torchprop.cli.run import Run
from torchprop.fermions import FermionHamiltonian, xyz
from torchprop.interop.text import read_text
from torchprop.reference import Reference
from torchprop.reference.fermions import coupled_cluster

MODELS = "fcidump", "molecule", "hubbard"


def molecule_of(run: Run, settings: dict[str, Any]) -> FermionHamiltonian:
    """Kept with the checkpoints, so that a resumed run has the very same orbitals, and does not wait for PySCF."""
    # The name is the one that earlier releases gave, wherever the molecule is the one that they read.
    named = {key: value for key, value in settings.items() if key not in ("ecp", "frame") or value is not None}
    named["charge"] = settings["charge"] or 0
    if xyz.names_a_file(atoms := settings["atoms"]):
        settings["atoms"] = run.path(atoms)
        lines = [*read_text(settings["atoms"]).rstrip().split("\n"), ""]
        has_plain_title = lines[0].strip().isdecimal() and not re.search(
            "charg|chr?g|mult|uhf|unpaired|pos", lines[1], re.I
        )
        named["atoms"] = "\n".join(lines[2:] if has_plain_title else lines)
    key = hashlib.sha256(json.dumps(named, default=str).encode()).hexdigest()[:16]
    path = run.checkpoints() / f"integrals-{key}.safetensors"
    if not path.exists():
        made = fermions.molecule(**settings)
        fields = {name: getattr(made, name) for name in ("one_body", "two_body", "electrons", "constant")}
        path.parent.mkdir(parents=True, exist_ok=True)
        kinds = {name: torch.int64 if name == "electrons" else torch.float64 for name in fields}
        write_tensors(
            path, {name: torch.tensor(value, dtype=kinds[name], device="cpu") for name, value in fields.items()}
        )
    saved: Any = load_file(path)
    return FermionHamiltonian(**saved, spin_order=settings["spin_order"])


def compare(run: Run, hamiltonian: FermionHamiltonian, energy: float, reference: Reference) -> dict[str, Any]:
    """Print the energy beside the classical ones, and return those for result.json."""
    with run.timed("reference"):
        ccsd, remark = coupled_cluster(hamiltonian) if run.config.reference else (None, "none: reference=false")
    start = hamiltonian.hartree_fock_energy
    name, base = ("FCI", reference.energy) if reference.energy is not None else ("CCSD", ccsd)
    unit, milli = ("", "/ 1000") if run.config.hamiltonian.name == "hubbard" else (" Ha", "mHa")
    rows = {"Hartree-Fock": start, "CCSD": remark if ccsd is None else ccsd, "the circuit": energy}
    rows["FCI"] = reference.method if reference.energy is None else reference.energy
    for label, value in rows.items():
        if isinstance(value, str):
            run.say(f"{label:17} {value}")
        elif label == (origin := name if base is not None else "Hartree-Fock"):
            run.say(f"{label:17} {value:.6f}{unit}")
        else:
            distance = 1000 * (value - (start if base is None else base))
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
