"""All that touches OpenQuake.

Importing ``openquake.hazardlib`` imports `gmpe`, through the start-up hook. So the modules that
`gmpe` needs import the engine inside their functions, never at the top.
"""
