"""The Module of the state method."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchprop.methods.costs import Survey
from torchprop.methods.state import fused, tensor
from torchprop.methods.state.stages import STAGE, TERM, StateProgram, compile_cones
from torchprop.methods.vectors import Backend, Vectors, evaluator_of


def _program(stages: np.ndarray, terms: np.ndarray, _max_memory: int) -> StateProgram:
    return StateProgram(stages.view(STAGE), terms.view(TERM))


class StateExpectation(Vectors):
    """Exact expectation values from a state vector for each light cone."""

    method = "state"
    _backend = evaluator_of(Backend(_program, fused.words_and_gradients, tensor.words_and_gradients), "state_")


def state_expectation(survey: Survey, theta: Tensor) -> StateExpectation:
    survey.require("state", survey.state)
    program = compile_cones(survey.cones)
    return StateExpectation(
        survey, theta, program, survey.fixed_angles, 1 << int(program.stages["rank"].max(initial=0))
    )
