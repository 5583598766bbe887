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

__version__: str
