from ._files import read_table as read_table
from ._simulation import Simulation as Simulation
from ._simulation import run_simulation as run_simulation
