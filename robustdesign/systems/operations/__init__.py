"""From one system to another: inverses, all-pass factors, reduced and descriptor models.

Each module stands by itself. The controller families are built from them.
"""
