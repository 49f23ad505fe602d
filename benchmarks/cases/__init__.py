"""One module a group of timed cases.

A module's docstring is the group's title, and its ``cases(quick)`` yields ``Case`` objects.
With ``OPTIONAL = True`` it runs only when it is named, or with ``--all``.
"""
