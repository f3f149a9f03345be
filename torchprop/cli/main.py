"""The entry point: Hydra composes the configuration, and a task runs it."""

from __future__ import annotations

import importlib
import io
import os
import pkgutil
import sys
import warnings
from pathlib import Path

import hydra
from omegaconf import DictConfig

from torchprop import _checks
from torchprop._files import write_text
from torchprop.cli import tasks
from torchprop.cli.run import Run

_WANTS_TRACEBACK = os.environ.get("HYDRA_FULL_ERROR") == "1"


def config_folder() -> Path:
    """A wheel has conf/ inside the package; a checkout has it beside the package."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def one_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).partition("Config search path")[0].splitlines()]
    text = " ".join(line for line in lines if line and not line.startswith(("object_type=", "reference_type=")))
    is_expected = isinstance(
        error, ValueError | TypeError | OSError | ImportError | MemoryError | hydra.errors.HydraException
    )
    return text if is_expected and text else f"{type(error).__name__}: {text}"


def run_task(config: DictConfig) -> float | None:
    """One job. Launchers call this in other processes, and sweepers minimise what it returns."""
    run = Run(config)
    try:
        name = _checks.choice(
            config.task.name, "task", [module.name for module in pkgutil.iter_modules(tasks.__path__)]
        )
        run.begin()
        return importlib.import_module(f"{tasks.__name__}.{name}").main(run)
    except KeyboardInterrupt:
        print(f"\ninterrupted; to resume, run the same command with hydra.run.dir={run.folder}", file=sys.stderr)
        raise
    except Exception as error:
        write_text(run.folder / "error.txt", one_line(error) + "\n")  # for task=gather
        if not run.in_sweep and not _WANTS_TRACEBACK:  # in a sweep, Hydra goes on and names the job
            sys.exit(f"error: {one_line(error)}")
        raise
    finally:
        run.end()


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # Hydra prints the user's own keys, in any script
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra leaves errors to us
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(run_task)()
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if _WANTS_TRACEBACK:
            raise
        sys.exit(f"error: {one_line(error)}")
