"""Forward curves and price histories, read from files as people save them.

A file becomes a `Table` of cells, and any layout of it a `Frame` with one quote a row. Each column is given a role,
the roles give quotes, and the quotes of one trade date become a `ForwardCurve`.
"""

from plfeedback_energy.curves.forward import ForwardCurve
from plfeedback_energy.curves.reading import read_curve
from plfeedback_energy.curves.text import decode_text

__all__ = ["ForwardCurve", "decode_text", "read_curve"]
