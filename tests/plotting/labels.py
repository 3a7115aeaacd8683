"""What makes an axis labelled."""

import re

UNIT = r"[nµmkMG]?(m|m/s|m³|Pa)|s|min|h|day|year|MiB|dimensionless|(Pa )?m\$\^\{d/2\}\$ s\$\^\{1/2\}\$"


def check_labels(figure):
    """Every axis names a quantity and its unit, or is a count. A colour bar may give the unit alone."""
    assert figure.axes
    for axes in figure.axes:
        if axes.get_label() == "<colorbar>":
            assert re.fullmatch(rf"{UNIT}|.+ \(({UNIT})\)", axes.get_ylabel())
        else:
            for label in (axes.get_xlabel(), axes.get_ylabel()):
                assert re.fullmatch(rf"number of .+|.+ \(({UNIT})\)", label)
