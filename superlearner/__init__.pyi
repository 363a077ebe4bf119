from ._errors import AnalysisWarning as AnalysisWarning
from ._errors import InputError as InputError
