"""Presets, as <model>/<dataset>.yaml."""
