"""Plots as light SVG and PNG, and the page that holds them."""
