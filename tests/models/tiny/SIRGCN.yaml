model: {class_path: SIRGCN, init_args: {learning_rate: 0.1}}
