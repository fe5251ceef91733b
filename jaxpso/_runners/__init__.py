"""Runs the update over iterations, swarms, threads, devices and processes."""
