name: vqe
