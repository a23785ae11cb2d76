model:
  class_path: Chronos
  init_args: {name: tests/tiny-chronos}
