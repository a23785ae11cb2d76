model: {class_path: STSuEIR, init_args: {steps: 3}}
data: {history: 5, batch_size: 96, population: population.csv}
