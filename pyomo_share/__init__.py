from pyomo_share.errors import ShareError, ShareWarning
from pyomo_share.modeling import discretize as _discretize
from pyomo_share.modeling.marks import share
from pyomo_share.modeling.resource import SharedResource
from pyomo_share.modeling.subsystem import subsystem
