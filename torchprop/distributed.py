"""One Hamiltonian, shared out by its words over the ranks of `torch.distributed`."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import networkx
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchprop.circuit.circuit import Circuit
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.problem import checked_single
from torchprop.pauli.sums import PauliSum

__all__ = ["ShardedSurrogate"]


def _shard(circuit: Circuit, hamiltonian: PauliSum, rank: int, ranks: int) -> PauliSum:
    """Words that are close in the circuit stay together, since they share most of their nodes."""
    graph = networkx.empty_graph(circuit.num_qubits)
    graph.add_edges_from(pair for operation in circuit._operations for pair in pairwise(operation.qubits))
    place = {qubit: index for index, qubit in enumerate(networkx.utils.reverse_cuthill_mckee_ordering(graph))}
    terms = sorted(
        hamiltonian._terms.items(), key=lambda term: sum(place[q] for q, _ in term[0]) / max(len(term[0]), 1)
    )
    return PauliSum._from_words(terms[len(terms) * rank // ranks : len(terms) * (rank + 1) // ranks])


class _SumOverRanks(torch.autograd.Function):
    """Sums on the way forward or on the way back; each is the other's derivative."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, now: bool, group: Any) -> Tensor:
        ctx.now, ctx.group = now, group
        wide = torch.promote_types(tensor.dtype, torch.float32)  # no sum is taken in 16 bits
        result = tensor.to(wide, copy=True, memory_format=torch.contiguous_format)
        if now:
            dist.all_reduce(result, group=group)
        return result.to(tensor.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _SumOverRanks.apply(gradient, not ctx.now, ctx.group), None, None


class ShardedSurrogate(nn.Module):
    """Every rank propagates its share of the words, and gets the whole value and gradient.

    All ranks must make the same calls with the same arguments. `options` go to `propagate`,
    so `max_nodes` and `max_memory` hold for each rank. `local` is this rank's Surrogate.

    Args:
        circuit, hamiltonian: As for `propagate`, with one observable.
        group: A process group of `torch.distributed`; by default the whole world.

    >>> import torchprop as tp
    >>> import tempfile, torch.distributed as dist
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dist.init_process_group('gloo', f'file://{folder}/ranks', rank=0, world_size=1)
    ...     energy = tp.distributed.ShardedSurrogate(tp.ansatz.local_entangler(4), tp.hamiltonians.annni(4))
    ...     print(energy().shape)
    ...     dist.destroy_process_group()
    torch.Size([])
    """

    method = "graph"

    def __init__(self, circuit: Circuit, hamiltonian: PauliSum, *, group: Any = None, **options: Any) -> None:
        super().__init__()
        if not dist.is_initialized():
            raise ValueError("call torch.distributed.init_process_group first, for example under torchrun")
        self.group = group
        share = _shard(circuit, checked_single(circuit, hamiltonian), dist.get_rank(group), dist.get_world_size(group))
        self.local = propagate(circuit, share, **options)
        dist.broadcast(self.theta.detach(), group_src=0, group=group)
        sizes: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(sizes, (self.local.num_nodes, self.local.num_terms, self.local.is_exact), group=group)
        nodes, terms, exact = zip(*sizes, strict=True)
        self.num_nodes, self.num_terms, self.is_exact = sum(nodes), sum(terms), all(exact)

    @property
    def theta(self) -> Tensor:
        return self.local.theta

    def forward(self, inputs: Tensor | None = None, *, theta: Tensor | None = None) -> Tensor:
        angles = _SumOverRanks.apply(self.theta if theta is None else theta, False, self.group)
        if inputs is not None:
            inputs = _SumOverRanks.apply(inputs, False, self.group)
            angles = angles.to(inputs.dtype) if theta is None and inputs.is_floating_point() else angles
        return _SumOverRanks.apply(self.local(inputs, theta=angles), True, self.group)
