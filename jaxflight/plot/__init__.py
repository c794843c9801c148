"""Pictures of results. Each function returns its Matplotlib figure, and none touches pyplot or the back end.

Importing a module here also registers its pictures for reports, with `gallery.figures_of`.
"""

# Read `flights.py` first. `style.py` and `scales.py` hold what all the pictures share.
from jaxflight.plot.campaigns import campaign
from jaxflight.plot.corridor_charts import corridor_chart
from jaxflight.plot.corridors import corridor
from jaxflight.plot.fits import fit
from jaxflight.plot.flights import flight
from jaxflight.plot.optima import optimum
from jaxflight.plot.scorecards import requirements
from jaxflight.plot.sweeps import sweep

__all__ = ["campaign", "corridor", "corridor_chart", "fit", "flight", "optimum", "requirements", "sweep"]
