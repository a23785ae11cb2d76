"""Clocks, calendars and steps."""
