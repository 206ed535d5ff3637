"""Plots and the HTML report. Nothing here is imported until a plot is asked for."""
