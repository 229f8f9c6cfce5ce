"""The two systems that Alvarez and Espinosa (2012) cut from the structure "larsson" in mode 1."""

from bumpless.design.dynamics.linear import LinearModel, linearise
from bumpless.model.errors import choose
from bumpless.tesim.plant import tennessee_eastman

# Each row is one of their final pairs: an output and its range, then an input and its range.
_SYSTEMS: dict[str, tuple[tuple[str, float, str, float], ...]] = {
    "SI": (
        ("xmeas5", 44 - 20, "r1", 0.0102),
        ("xmeas31", 30 - 2, "r4", 0.14 - 0.08),
        ("xmeas17", 31 - 15, "fp", 105 - 95),
        ("xmeas7", 3000 - 2100, "r5", 0.0095),
        ("xmeas9", 125 - 120, "xmv10", 100),
    ),
    "SII": (
        ("xmeas2", 5811, "xmv1", 100),
        ("xmeas3", 8354, "xmv2", 100),
        ("xmeas1", 1.017, "xmv3", 100),
        ("xmeas4", 15.25, "xmv4", 100),
        ("xmeas10", 0.38, "xmv6", 100),
    ),
}


def hankel_system(name: str) -> tuple[LinearModel, dict[str, float]]:
    """The model of "SI", the outer loops, or of "SII", the flow loops; and the paper's ranges as scales.

    The loops that move its inputs are open, and with them any master that then moves no valve.
    """
    outputs, output_ranges, inputs, input_ranges = zip(
        *_SYSTEMS[choose("system", name, _SYSTEMS)], strict=True
    )
    model = linearise(tennessee_eastman(), "larsson", mode=1, open=inputs, inputs=inputs, outputs=outputs)
    return model, dict(zip(outputs + inputs, output_ranges + input_ranges, strict=True))
