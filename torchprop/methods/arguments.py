"""From parameters and inputs to the angles and gains that a graph reads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchprop.circuit.angles import BINARY


class ArgumentMap(nn.Module):
    """Evaluates chosen rows of an expression table: one torch call for each depth and operation."""

    constants: Tensor
    operands: Tensor
    selection: Tensor

    def __init__(self, rows: Sequence[Sequence[Any]], selected: Sequence[int]) -> None:
        super().__init__()
        num_symbols = sum(row[0] == "symbol" for row in rows)
        self.is_identity = list(selected) == list(range(num_symbols))
        needed = set(selected)
        for index in reversed(range(len(rows))):
            if index in needed and rows[index][0] not in ("symbol", "number"):
                needed.update(rows[index][1:])
        numbers = [index for index in sorted(needed) if rows[index][0] == "number"]
        depths = [0] * len(rows)
        stages: dict[tuple[int, str, tuple[bool, ...]], list[int]] = defaultdict(list)
        for index in sorted(needed.difference(range(num_symbols), numbers)):
            operation, *operands = rows[index]
            depths[index] = 1 + max(depths[operand] for operand in operands)
            stages[depths[index], operation, tuple(rows[operand][0] == "number" for operand in operands)].append(index)
        computed = [index for key in sorted(stages) for index in stages[key]]
        # Constants are a table of their own: among the values they would get a derivative, and
        # that of a power by its exponent is not finite for a negative base.
        column = {index: k for table in ([*range(num_symbols), *computed], numbers) for k, index in enumerate(table)}
        self.stages = [(key[1], key[2], len(stages[key])) for key in sorted(stages)]
        pairs = [[column[rows[index][1]], column[rows[index][-1]]] for index in computed]
        buffers = {
            "constants": torch.tensor([rows[index][1] for index in numbers], dtype=torch.float64, device="cpu"),
            "operands": torch.tensor(pairs, dtype=torch.int64, device="cpu").view(-1, 2),
            "selection": torch.tensor([column[index] for index in selected], dtype=torch.int64, device="cpu"),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    def compute(self, values: Tensor) -> Tensor:
        """[..., parameters + inputs] to [..., arguments]."""
        if self.is_identity:
            return values
        constants, start = self.constants.to(values.dtype), 0
        for operation, are_numbers, count in self.stages:
            operands = [
                (constants if is_number else values).index_select(-1, self.operands[start : start + count, side])
                for side, is_number in enumerate(are_numbers)
            ]
            function = BINARY[operation] if operation in BINARY else getattr(torch, operation)
            values = torch.cat([values, function(*operands)], -1)
            start += count
        return values.index_select(-1, self.selection)
