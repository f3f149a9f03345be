name: random_regular
degree: 3
seed: 0
