from ._errors import AnalysisWarning as AnalysisWarning
from ._errors import InputError as InputError
from ._estimators import SuperLearnerClassifier as SuperLearnerClassifier
from ._estimators import SuperLearnerRegressor as SuperLearnerRegressor
from ._parallel import show_progress as show_progress
