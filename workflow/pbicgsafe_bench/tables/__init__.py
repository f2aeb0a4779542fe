"""From records to tidy CSV files, each also shown as Markdown and LaTeX."""
