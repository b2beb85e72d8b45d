"""The checks that a job with our branches passes before it computes, under plain `oq` too.

`checks` takes them in order. `conversion` compares a converted job's files with their checksums,
and `parent` a child's branches with those that it will really use. `fields` is for a job without
such branches that reads their fields from a file.
"""
