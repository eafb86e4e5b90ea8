"""Pages: each one HTML file that works offline, with its charts drawn by plotly.js.

Start at `frame`. A page is a template that extends frame.html; `charts` says what it draws.
"""
