"""What the commands and reports share, for a package that builds its own on `tmle`."""

from ._frontend.options import ListOption
from ._frontend.program import Program
from ._frontend.results import Results, Section
from ._frontend.run import Run

__all__ = ["ListOption", "Program", "Results", "Run", "Section"]
