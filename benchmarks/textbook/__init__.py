"""Worked examples of Wooldridge's textbooks, with mmstats alone and then with its peers."""
