"""One interface for each row of the table of methods."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import File, traits

from dtiflows.interfaces import interface_name
from dtiflows.interfaces.base import Inputs, Outputs, Step, destination, section
from dtiflows.methods.table import METHODS


class Registration(Step):
    """What the methods' interfaces share: all but the method's name."""

    method: ClassVar[str]

    class input_spec(Inputs):
        fixed = File(exists=True, mandatory=True, desc="The tensor image or FA map that stays")
        moving = File(exists=True, mandatory=True, desc="The tensor image that is moved onto it")
        start = File(exists=True, desc="An ITK affine or a FLIRT matrix. A deformable method needs one")
        settings = traits.Any(desc="The method's section of the settings, or a dictionary of its keys")
        layout = traits.Either(None, traits.Str, desc="The layout of tensors that cannot tell it")
        moving_layout = traits.Either(None, traits.Str, desc="That of `moving`, if it is another")
        fixed_channels = traits.List(File(exists=True), desc="Further images of the fixed head")
        moving_channels = traits.List(File(exists=True), desc="The same images of the moving head")
        anchors = traits.List(File(exists=True), desc="For connectivity: an FA template and its labels")
        affine_only = traits.Bool(desc="Write the affine and nothing else, to start another method")
        to = destination("Where a study keeps this subject's results")

    class output_spec(Outputs):
        warp = File(desc="The whole map from fixed to moving points, as an ITK field")
        inverse_warp = File(desc="The map from moving to fixed points")
        affine = File(desc="The map's affine part, as an ITK affine")
        tensor = File(desc="The moving tensors on the fixed grid")
        metrics = File(desc="Measures of the match, as JSON")
        maps = traits.Any(desc="With `to`: the files of the moved tensors' maps, by name")

    def call(self, folder: Path, **inputs: Any) -> Mapping[str, Any]:
        from dtiflows.steps.register import register_stage
        from dtiflows.steps.sources import Source

        layout = inputs.pop("layout")
        inputs["settings"] = section(self.method, inputs["settings"])
        fixed = Source.fixed(inputs.pop("fixed"), layout, inputs.pop("fixed_channels"), inputs.pop("anchors"))
        layout = inputs.pop("moving_layout") or layout
        moving = Source(inputs.pop("moving"), layout, tuple(inputs.pop("moving_channels")))
        return register_stage(folder, self.method, fixed=fixed, moving=moving, **inputs)


INTERFACES: dict[str, type[Registration]] = {
    method: type(
        interface_name(method),
        (Registration,),
        {"method": method, "__module__": __name__, "__doc__": f"Register two images with `{method}`."},
    )
    for method in METHODS
}
# Pickle finds a class by its name in its module.
globals().update({interface.__name__: interface for interface in INTERFACES.values()})
