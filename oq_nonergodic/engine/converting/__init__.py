"""The engine's side of `convert`.

`mirror` copies a job, `study` reads the copy, `regions` chooses what to convert, `trees` rewrites
the branches, and `settings` changes the rest, through `ini`.
"""
