"""Runs a co-simulation FMU through FMPy, in the same way for FMI 2 and 3."""

import os
import shutil
import weakref
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from youla_envs.checks import Array, check_choice, import_extra, is_finite

#: The types of FMI 2 and 3 that a continuous signal can have. FMPy names its getters and setters after them.
_REAL = "Real", "Float64", "Float32"


class FMUPlant:
    """An FMU with the variables that are set and read in each step. Each start makes a new instance of it."""

    def __init__(
        self, path: str | os.PathLike[str], inputs: Sequence[str], outputs: Sequence[str], parameters: Mapping[str, Any]
    ) -> None:
        self._fmpy = import_extra("fmpy", "fmu")
        self._path = Path(path)
        self._description = self._read_description()
        self._variables = {each.name: each for each in self._description.modelVariables}
        self._inputs = [self._signal("input", name, ("input",)) for name in inputs]
        self._outputs = [self._signal("output", name, ("output", "local")) for name in outputs]
        for name in parameters:
            check_choice("parameter of the FMU", name, [n for n, v in self._variables.items() if v.start is not None])
        self._parameters = dict(parameters)
        self._folder = self._fmpy.extract(self._path)
        self._remove_folder = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._instance: Any = None

    def _read_description(self) -> Any:
        self._path.stat()
        try:
            description = self._fmpy.read_model_description(self._path, validate=False)
        except (zipfile.BadZipFile, KeyError, SyntaxError) as error:
            raise ValueError(f"{self._path} is no FMU, or is damaged. Export it again.") from error
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            raise ValueError(f"{self._path} is not for co-simulation with FMI 2 or 3. Export it again as that.")
        platforms = self._fmpy.supported_platforms(self._path)
        if self._fmpy.platform not in platforms:
            raise ValueError(
                f"{self._path} has no binary for this system, {self._fmpy.platform}, but only: {', '.join(platforms)}. "
                "Export it for this system."
            )
        return description

    def _signal(self, role: str, name: str, causalities: Sequence[str]) -> Any:
        usable = [
            each.name
            for each in self._variables.values()
            if each.causality in causalities and each.type in _REAL and not each.dimensions
        ]
        check_choice(f"{role} of the FMU, which must be one real number", name, usable)
        return self._variables[name]

    def limits(self, names: Sequence[str]) -> tuple[list[float], list[float]]:
        """Return the `min` and the `max` that it states for these variables, or for their types."""

        def end(variable: Any, which: str, unlimited: float) -> float:
            stated = getattr(variable, which) or getattr(variable.declaredType, which, None)
            return unlimited if stated is None else float(stated)

        variables = [self._variables[name] for name in names]
        return [end(each, "min", -np.inf) for each in variables], [end(each, "max", np.inf) for each in variables]

    def start(self, first_inputs: Mapping[str, float]) -> Array:
        """Begin at time 0, and return the outputs. A new instance is made, since not every FMU can be reset."""
        self._free()
        self._instance = instance = self._fmpy.instantiate_fmu(self._folder, self._description, "CoSimulation")
        self._fmpy.simulation.apply_start_values(instance, self._description, self._parameters | dict(first_inputs))
        if self._description.fmiVersion.startswith("2"):
            instance.setupExperiment(startTime=0.0)
        instance.enterInitializationMode()
        instance.exitInitializationMode()
        return self._read()

    def step(self, inputs: Array, time: float, dt: float) -> Array:
        for variable, value in zip(self._inputs, inputs.tolist(), strict=True):
            getattr(self._instance, f"set{variable.type}")([variable.valueReference], [value])
        try:
            self._instance.doStep(currentCommunicationPoint=time, communicationStepSize=dt)
        except self._fmpy.fmi1.FMICallException as error:
            raise FloatingPointError(
                f"{self._path} failed in its step at {time:g} s, with the inputs {inputs}: {error} Check the limits of "
                "the inputs, and that dt is a multiple of the FMU's own step."
            ) from error
        return self._read()

    def _read(self) -> Array:
        y = np.array([getattr(self._instance, f"get{each.type}")([each.valueReference])[0] for each in self._outputs])
        if not is_finite(y):
            raise FloatingPointError(f"{self._path} returned the outputs {y}. Check the limits of the inputs, and dt.")
        return y

    def _free(self) -> None:
        if self._instance is not None:
            self._instance.freeInstance()
            self._instance = None

    def close(self) -> None:
        self._free()
        self._remove_folder()
