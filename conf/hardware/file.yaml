source: file
path: ???  # see docs/hardware.md
retrain: true  # for task=vqe: under the device's noise
max_seconds: 60  # for placing the circuit of task=vqe or task=compress
