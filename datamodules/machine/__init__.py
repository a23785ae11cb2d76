"""The machine's files, locks, memory, devices and seeds."""
