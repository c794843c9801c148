"""This package finds the probability of an event that is too rare for a campaign to count.

It works among the unit normals of `jf.uncertainty`, where the nearer a point is to the origin, the likelier it is. A
*hit* is a flight in which the event happens, and a *way* is a hit that is likelier than those around it. Read
`estimate.py` first. It has `search.py` find the ways, and `proposal.py` draw samples around them.
"""
