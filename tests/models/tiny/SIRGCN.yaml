# So small a share runs out of susceptibles at first, which leaves the rates something to learn from daily waves.
model: {class_path: SIRGCN, init_args: {learning_rate: 0.1, susceptible_share: 0.001}}
