"""All that touches OpenQuake.

Importing ``openquake.hazardlib`` imports `gsim.gmpe`, through the start-up hook. So the modules
that it needs import the engine inside their functions, never at the top.
"""
