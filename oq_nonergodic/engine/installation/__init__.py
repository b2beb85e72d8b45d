"""The engine's side of `check`: whether this installation can be trusted.

`process` starts a Python of its own with a scratch job list, in which `__main__` lists the state of
each patch and runs the small jobs of `cases`. Their answers come from `closed_forms`.
"""
