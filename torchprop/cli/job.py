"""Run one task, and leave word of how it ended."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchprop._runtime.files import write_text
from torchprop._runtime.progress import breaking_silence
from torchprop.cli import defaults, output, targets
from torchprop.cli.errors import WANTS_TRACEBACK, one_line
from torchprop.cli.locks import FolderInUseError, sole_writer
from torchprop.cli.opening import seeks_a_minimum
from torchprop.cli.run import Run
from torchprop.cli.run_folder import ERROR, RESULT, RunFolder
from torchprop.cli.settings import Settings, flattened
from torchprop.methods.seam.selection import using_backend


def run_job(config: DictConfig, dismiss_helper: Callable[[], None] = lambda: None) -> float | None:
    """`dismiss_helper` ends the process that compiles the kernels of graphs ahead."""
    hydra = HydraConfig.get()
    folder = RunFolder(Path(hydra.runtime.output_dir))
    in_sweep = hydra.mode == RunMode.MULTIRUN
    try:
        with ExitStack() as stack:
            if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("RANK", "0") == "0":
                stack.enter_context(sole_writer(folder.path, "run"))
            job = _Job(config, hydra, folder, in_sweep)
            if not job.builds_graph:
                dismiss_helper()
            return job.objective(stack)
    except Exception as error:
        targets.note_users_line(error, targets.user_folders(hydra))
        # A mistyped command must not mark the finished run in its folder as failed.
        is_anothers = not in_sweep and not folder.is_taken_over and (folder.path / RESULT).exists()
        if not is_anothers and not isinstance(error, FolderInUseError):
            with suppress(OSError):  # A full disk must not hide the error.
                write_text(folder.path / ERROR, one_line(error) + "\n")  # A summary names the cause from this.
        if in_sweep:  # Hydra goes on in silence, and at the end names only the first job that failed.
            print(f"job {hydra.job.num} failed: {one_line(error)}", file=sys.stderr, flush=True)
        elif not WANTS_TRACEBACK:
            sys.exit(f"error: {one_line(error)}")
        raise


class _Job:
    def __init__(self, config: DictConfig, hydra: Any, folder: RunFolder, in_sweep: bool) -> None:
        self._started = time.perf_counter()
        self._folder = folder
        self._user_folders = targets.user_folders(hydra)
        targets.make_importable(self._user_folders)
        self._settings = Settings(config, hydra)
        self._needs_objective = in_sweep and seeks_a_minimum(hydra)
        if self._needs_objective:
            self._settings.task.declaration.require_objective(self._settings.task.label)
        sweep_folder = Path(str(hydra.sweep.dir)) if in_sweep else None
        self._run = Run(config, self._settings, folder, Path(hydra.runtime.cwd), sweep_folder)

    @property
    def builds_graph(self) -> bool:
        return self._settings.task.declaration.builds_graph

    def objective(self, stack: ExitStack) -> float | None:
        """Do the job. `stack` is closed when it has ended."""
        run = self._run
        if run.in_sweep and (result := self._folder.finished_result(self._settings.values)):
            (run.folder / ERROR).unlink(missing_ok=True)
            run.say(f"already finished in {run.folder}")
            return self._objective_of(result)
        stack.callback(run.end)
        run.join_ranks()
        if run.is_first:
            self._take_over_folder()
        result = self._result_of_task()
        if run.is_first:
            self._note_modules()
            self._folder.finish(self._with_circumstances(result))
            run.say(f"written to {run.folder}")
        return self._objective_of(result)

    def _note_modules(self) -> None:
        own = [option for option in self._settings.options.values() if not option.is_built_in]
        hardware = self._settings.values.get("hardware") or {}
        if own or hardware.get("sampler"):
            names = [getattr(option.function, "__module__", "") for option in own]
            self._folder.note_modules(self._user_folders, names)

    def _take_over_folder(self) -> None:
        run = self._run
        self._note_modules()
        for key, value in flattened(self._settings.values):
            for entry in value if isinstance(value, list) else [value]:
                if isinstance(entry, str) and not key.endswith(".name") and os.path.isfile(run.located(entry)):
                    self._folder.note_input(run.located(entry))
        earlier_task = defaults.option_defaults("task", self._folder.unrecorded_task())
        left = targets.Option("task", earlier_task, None).declaration.writes if "_target_" in earlier_task else ()
        shelf = self._folder.take_over(self._settings.values, self._settings.task.declaration.writes, left)
        if shelf is not None:
            run.say(f"the files that were in the way are now in {shelf}")

    def _result_of_task(self) -> dict[str, Any]:
        run = self._run
        task = self._settings.task
        with ExitStack() as stack:
            stack.enter_context(using_backend(run.backend))
            if task.declaration.has_heartbeat and run.is_first:
                stack.enter_context(breaking_silence(run.silence, lambda: run.stage))
            if not task.is_built_in and run.is_first:
                stack.enter_context(self._folder.claiming_new_entries())
            result = task.call(run)
        if result is None:
            return {}
        if not isinstance(result, Mapping):
            raise TypeError(f"{task} must return a dict, such as {{'objective': loss}}, but returned {result!r}")
        objective = output.plain(result.get("objective"))
        if isinstance(objective, list) and len(objective) == 1:  # The loss of a single restart has this shape.
            return {**result, "objective": objective[0]}
        return dict(result)

    def _with_circumstances(self, result: dict[str, Any]) -> dict[str, Any]:
        """Where the task has an entry of the same name, that is kept. Only the settings are always the job's."""
        run = self._run
        if "config" in result:
            warnings.warn("result.json has the settings as `config`, so the task's is `task_config`", stacklevel=2)
            result["task_config"] = result.pop("config")
        circumstances = {
            "objective": None,
            "task": self._settings.task.label,
            "seed": run.seed,
            "device": str(run.device),
            "seconds": {**run.seconds, "total": time.perf_counter() - self._started},
            "versions": output.versions(),
            "config": self._settings.values,
        }
        return result | {key: value for key, value in circumstances.items() if key not in result}

    def _objective_of(self, result: Mapping[str, Any]) -> Any:
        objective = output.plain(result.get("objective"))
        if self._needs_objective:
            self._check_for_optuna(objective)
        return float(objective) if objective in ("nan", "inf", "-inf") else objective

    def _check_for_optuna(self, objective: Any) -> None:
        """An error here fails one trial. Hydra's sweeper would end the whole study at a NaN."""
        task = self._settings.task
        if objective is None:
            raise ValueError(f"{task} gave no `objective` for Optuna to minimise")
        has_several = isinstance(objective, list) and OmegaConf.is_list(HydraConfig.get().sweeper.direction)
        for value in objective if has_several else [objective]:
            if not isinstance(value, int | float) and value not in ("inf", "-inf"):
                raise ValueError(f"{task} gave the objective {objective}, but Optuna needs a number")
