"""Run the CUDA tests and the benchmark on a GPU, and write one report that can be sent to us.

python -m experiments.gpu_check [further settings of the benchmark]
"""

from __future__ import annotations

import platform
import subprocess
import sys
from pathlib import Path

import torch

import torchprop as tp

_FOLDER = Path("outputs/gpu-check")


def _section(title: str, *arguments: str) -> tuple[str, int]:
    print(f"{title} ...", flush=True)
    done = subprocess.run(
        [sys.executable, "-m", *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    output = done.stdout.replace(str(Path.cwd()), ".").replace(str(Path.home()), "~")
    return f"## {title}: exit code {done.returncode}\n\n```\n{output.strip()}\n```\n", done.returncode


def main() -> None:
    if not torch.cuda.is_available():
        sys.exit(f"error: torch {torch.__version__} finds no CUDA GPU; install the build of torch for yours into .venv")
    card = torch.cuda.get_device_properties(0)
    machine = f"{card.name}, {card.total_memory / 1e9:.0f} GB; {torch.get_num_threads()} CPU threads"
    versions = f"torchprop {tp.__version__}, torch {torch.__version__}, Python {platform.python_version()}"
    benchmark = "experiments.benchmark", "parts=[graph]", "growth=false", *sys.argv[1:]
    sections = [
        _section("Tests", "pytest", "-q", "-k", "cuda or nccl"),
        _section(
            "On the GPU", *benchmark, "device=cuda", "contenders=[torchprop,torchprop tensor]", f"output={_FOLDER}/cuda"
        ),
        _section("On the CPU", *benchmark, "contenders=[torchprop]", f"output={_FOLDER}/cpu"),
    ]
    _FOLDER.mkdir(parents=True, exist_ok=True)
    header = f"# GPU check\n\n{machine}; {versions}\n"
    (_FOLDER / "report.md").write_text("\n".join([header, *(text for text, _ in sections)]), encoding="utf-8")
    print(f"written to {_FOLDER / 'report.md'}")
    sys.exit(any(code for _, code in sections))


if __name__ == "__main__":
    main()
