"""Which device does the work."""

import contextlib
from importlib import metadata
from typing import Any

import jax

from spatialjax.core.errors import SpeedWarning, warn

# With fewer units, one fit or one run of the sampler is a long chain of small steps, which suits a CPU.
_LARGE = 500


def chosen() -> Any:
    """The device that the user made the default, or None."""
    device = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def for_replications() -> tuple[Any, ...]:
    return tuple(jax.local_devices()) if chosen() is None else (chosen(),)


def for_units(units: int) -> Any:
    """The device for a single fit: the user's, or for a small one the CPU. None leaves it to JAX."""
    if chosen() is None and units < _LARGE and jax.default_backend() != "cpu":
        # The user may have limited JAX to an accelerator.
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return chosen()


def using(device: Any) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext() if device is None else jax.default_device(device)


def describe(devices: tuple[Any, ...]) -> str:
    first = devices[0]
    name = "CPU" if first.platform == "cpu" else f"{first.platform.upper()} ({first.device_kind})"
    return name if len(devices) == 1 else f"{len(devices)} x {name}"


def warn_of_unused_plugin() -> None:
    """JAX silently falls back on the CPU if its GPU plugin is of another version, or finds no driver."""
    if jax.default_backend() != "cpu" or chosen() is not None or jax.config.values["jax_platforms"]:
        return
    plugins = {
        f"{one.dist.name} {one.dist.version}"
        for one in metadata.entry_points(group="jax_plugins")
        if one.dist
    }
    if plugins:
        warn(
            f"{', '.join(sorted(plugins))} is installed, but JAX {jax.__version__} runs on the CPU. If this "
            'machine has a GPU, upgrade both together by pip install --upgrade "jax[cuda12]", and restart '
            "Python. JAX_PLATFORMS=cpu says that you want the CPU.",
            SpeedWarning,
        )
