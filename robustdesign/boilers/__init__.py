"""Nonlinear boiler and superheater models, and the controllers that are specific to them.

Each model is one module. `study.format.registry` lists them by name, and nothing else imports them.
"""
