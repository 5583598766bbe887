from . import models as models
from .analysis.extinction import extinction as extinction
from .analysis.simulate import simulate as simulate
from .core.errors import MpoxjaxError as MpoxjaxError
from .core.errors import MpoxjaxWarning as MpoxjaxWarning
from .core.hawkes import Hawkes as Hawkes
from .core.model import Flow as Flow
from .core.model import Model as Model
from .core.parameters import parameter as parameter
from .core.scenario import Scenario as Scenario
from .models.presets import preset as preset

from .analysis.check_step import check_step as check_step
from .analysis.hawkes import hawkes as hawkes
from .analysis.solve import final_size as final_size
from .analysis.solve import peak as peak
from .analysis.solve import solution as solution
from .analysis.solve import solve as solve
from .analysis.trajectory import trajectory as trajectory
from .core.schedules import Interpolated as Interpolated
from .core.schedules import Piecewise as Piecewise
from .core.schedules import Seasonal as Seasonal
from .analysis.critical import critical as critical
from .analysis.equilibria import endemic as endemic
from .analysis.equilibria import equilibria as equilibria
from .analysis.global_sensitivity import prcc as prcc
from .analysis.global_sensitivity import sobol as sobol
from .analysis.lyapunov import lyapunov as lyapunov
from .analysis.reproduction import next_generation as next_generation
from .analysis.reproduction import r0 as r0
from .analysis.sensitivity import sensitivity as sensitivity
from .analysis.sensitivity import sweep as sweep
from .analysis.thresholds import thresholds as thresholds

__version__: str
