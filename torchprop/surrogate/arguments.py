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
        depths = [0] * len(rows)
        stages: dict[tuple[int, str], list[int]] = defaultdict(list)
        for index in sorted(needed - set(range(num_symbols))):
            operation, *operands = rows[index]
            if operation != "number":
                depths[index] = 1 + max(depths[operand] for operand in operands)
            stages[depths[index], operation].append(index)
        numbers = stages.pop((0, "number"), [])
        order = [*range(num_symbols), *numbers, *(index for key in sorted(stages) for index in stages[key])]
        column = {index: position for position, index in enumerate(order)}
        self.stages = [(key[1], len(stages[key])) for key in sorted(stages)]
        operand_rows = [(rows[index][1], rows[index][-1]) for index in order[num_symbols + len(numbers) :]]
        buffers = {
            "constants": torch.tensor([rows[index][1] for index in numbers], dtype=torch.float64),
            "operands": torch.tensor([[column[a], column[b]] for a, b in operand_rows], dtype=torch.int64).view(-1, 2),
            "selection": torch.tensor([column[index] for index in selected], dtype=torch.int64),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    def compute(self, symbols: Tensor) -> Tensor:
        """[B, parameters + inputs] to [B, arguments]."""
        if self.is_identity:
            return symbols
        values = torch.cat([symbols, self.constants.to(symbols.dtype).expand(symbols.shape[0], -1)], 1)
        start = 0
        for operation, count in self.stages:
            operands = self.operands[start : start + count]
            left = values.index_select(1, operands[:, 0])
            if operation in BINARY:
                result = BINARY[operation](left, values.index_select(1, operands[:, 1]))
            else:
                result = getattr(torch, operation)(left)
            values = torch.cat([values, result], 1)
            start += count
        return values.index_select(1, self.selection)
