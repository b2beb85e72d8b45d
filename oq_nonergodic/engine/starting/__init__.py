"""The start of a job with our branches, under plain `oq` too: its checks and its calculator.

`checks` takes the checks in order. `compatibility` compares the engine with what the job needs of
it, `conversion` a converted job's files with their checksums, and `parent` a child's branches with
those that it will really use. `fields` is for a job without such branches that reads their fields
from a file. `calculators` then gives the job the fast path.
"""
