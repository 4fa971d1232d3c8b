"""A slow, simple reader of vfar archives. It follows spec/format.md, to show that the specification is complete.

Section numbers in this package refer to that page.
"""
