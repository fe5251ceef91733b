"""Benchmarks. Run `python -m benchmarks` from the top of the repository for a list."""

from pathlib import Path

COMMANDS = {
    "throughput": "speed.throughput",
    "time_to_target": "speed.time_to_target",
    "first_run": "speed.first_run",
    "regressions": "speed.regressions",
    "overheads": "speed.overheads",
    "workers": "speed.workers",
    "scaling": "speed.scaling",
    "fit_speed": "speed.fit_speed",
    "device_report": "speed.device_report",
    "gpu_program": "speed.gpu_program",
    "gpu_faults": "speed.gpu_faults",
    "quality": "quality.default",
    "bbob": "quality.bbob",
    "few_evaluations": "quality.few_evaluations",
    "design": "quality.design",
    "stages": "quality.stages",
    "nist": "quality.nist",
    "fits": "quality.fits",
    "curves": "quality.curves",
    "measured": "quality.measured",
    "cooperation": "quality.cooperation",
    "minima": "quality.minima",
    "noise": "quality.noise",
    "slight_noise": "quality.slight_noise",
    "noisy_calls": "quality.noisy_calls",
    "policies": "quality.policies",
    "control": "quality.control",
    "small_solves": "quality.small_solves",
    "clusters": "quality.clusters",
    "constrained": "quality.constrained",
    "fronts": "quality.fronts",
    "spaces": "quality.spaces",
    "published": "validation.published",
    "options": "validation.options",
    "hash_stream": "validation.hash_stream",
}

# With the folders on the package's path, `python -m benchmarks.NAME` finds NAME in any of them.
__path__ += [str(Path(__file__).with_name(name)) for name in ("speed", "quality", "validation")]
