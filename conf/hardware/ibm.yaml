source: ibm
name: fake_boston  # a fake one needs no account; of a real one, only the calibration is read
retrain: true  # for task=vqe: under the device's noise
max_seconds: 60  # for placing the circuit of task=vqe or task=compress
